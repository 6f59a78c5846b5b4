//go:build !cgo || !linux

package dpdk

import (
	"errors"

	"softwired/pktio"
)

// A Runtime is DPDK with its devices open. This build has none.
type Runtime struct{}

// Open fails in this build.
func Open(Options) (*Runtime, error) {
	return nil, errors.New("this build has no DPDK; on Linux, build it with make build")
}

// Version returns "".
func Version() string { return "" }

func (*Runtime) Queues() []pktio.Queues      { return nil }
func (*Runtime) States() []DeviceState       { return nil }
func (*Runtime) Buffers() (inUse, total int) { return 0, 0 }
func (*Runtime) FlushLog()                   {}
func (*Runtime) Close() (leaked int)         { return 0 }

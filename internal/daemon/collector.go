//go:build linux

package daemon

import (
	"runtime/debug"
	"runtime/metrics"

	"softwired/lcore"
)

const (
	// garbageAllowed is how much may pile up between collections.
	garbageAllowed = 32 << 20
	// ballastSize puts off Go's own collections, which would come in the middle of a reload. Ballast
	// is never touched, so it takes no memory.
	ballastSize = 384 << 20
)

// A collector runs Go's collector seldom, and between jobs. Each collection stops the workers a few
// times, and they start again only when a control thread gets round to waking them.
type collector struct {
	ballast []byte
	live    uint64
}

func heapInUse() uint64 {
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// collect collects if there is enough garbage, and gives the memory back. Hold daemon.changing.
func (c *collector) collect() {
	if c.ballast != nil && heapInUse() < c.live+garbageAllowed {
		return
	}
	if c.ballast == nil {
		c.ballast = make([]byte, ballastSize)
	}
	lcore.Hurry(debug.FreeOSMemory)
	c.live = heapInUse()
}

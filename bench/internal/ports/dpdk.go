//go:build linux && cgo

package ports

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"softwired/pktio"
	"softwired/pktio/dpdk"
)

// linkWait is how long a link may take to come up. Copper at 10 Gbit/s needs several seconds.
const linkWait = 30 * time.Second

// OpenDPDK opens devices, and waits for their links.
func OpenDPDK(ctx context.Context, o dpdk.Options) (*Ports, error) {
	runtime, err := dpdk.Open(o)
	var fault *dpdk.DeviceError
	if errors.As(err, &fault) {
		return nil, fmt.Errorf("device %q: %w", o.Devices[fault.Device].Spec, err)
	}
	if err != nil {
		return nil, err
	}
	if err := awaitLinks(ctx, runtime); err != nil {
		runtime.Close()
		return nil, err
	}
	p := &Ports{Queues: runtime.Queues(), Close: func() { runtime.Close() }}
	p.Missed = func() (sum uint64) {
		for _, s := range runtime.States() {
			sum += s.Missed + s.NoBuffer
		}
		return sum
	}
	for i, s := range runtime.States() {
		name, isPCI := pktio.DeviceName(o.Devices[i].Spec)
		device := Device{Name: name, Driver: s.Driver, MAC: s.MAC}
		if isPCI { // the others make a speed up
			device.Mbps = s.Mbps
		}
		p.Devices = append(p.Devices, device)
		p.PushesBack = p.PushesBack || s.Driver == "net_memif"
	}
	return p, nil
}

func awaitLinks(ctx context.Context, runtime *dpdk.Runtime) error {
	deadline := time.Now().Add(linkWait)
	for ctx.Err() == nil {
		down := slices.IndexFunc(runtime.States(), func(s dpdk.DeviceState) bool { return !s.Up })
		if down < 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the link of %s is down; check its cable, and that the relay is running",
				runtime.Devices[down].Spec)
		}
		time.Sleep(50 * time.Millisecond)
	}
	return ctx.Err()
}

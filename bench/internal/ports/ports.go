//go:build linux

// Package ports opens the tester's ends of the cables.
package ports

import (
	"context"
	"fmt"
	"net"

	"softwired/bench/internal/memif"
	"softwired/pktio"
)

// Ports are one device for each side of the relay, or one for both.
type Ports struct {
	Queues  []pktio.Queues // of each worker
	Devices []Device

	// PushesBack says that a frame which cannot be sent found no room in the relay, as it does on a link in memory.
	// On a cable, it means that the tester could not offer the frame.
	PushesBack bool
	MaxFrame   int // 0: as the MTU allows

	// Missed returns the most frames, so far, that the relay sent and the tester had no room for.
	Missed func() uint64
	Close  func()
}

// A Device is what a report says of one port.
type Device struct {
	Name   string  `json:"name"`
	Driver string  `json:"driver"`
	Mbps   int     `json:"mbps"` // 0: it has no line rate
	MAC    [6]byte `json:"-"`
}

// DeviceOf returns the index of the device that serves a side.
func (p *Ports) DeviceOf(side pktio.Port) int { return (int(side) - 1) % len(p.Devices) }

// ServeMemif waits at a socket for a relay on this machine to bring up n links. It calls listening first.
func ServeMemif(ctx context.Context, socket string, n int, listening func() error) (*Ports, error) {
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: socket})
	if err != nil {
		return nil, fmt.Errorf("%w; name a file that does not exist yet, in a folder that does", err)
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	if err := listening(); err != nil {
		return nil, err
	}
	links, err := memif.Accept(listener, n)
	if err != nil {
		return nil, err
	}
	queues := memif.NewQueues(links)
	p := &Ports{
		Queues:     []pktio.Queues{queues},
		PushesBack: true,
		MaxFrame:   memif.MaxFrame,
		Missed:     queues.Missed,
		Close:      func() { memif.CloseAll(links) },
	}
	for id := range links {
		device := Device{
			Name: fmt.Sprint("memif ", id), Driver: "the tester's own", MAC: [6]byte{2, 5: byte(0xf0 + id)},
		}
		p.Devices = append(p.Devices, device)
	}
	return p, nil
}

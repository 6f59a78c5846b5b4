// Package punt carries packets between the workers and the control plane. Workers never wait for it.
package punt

import (
	"context"
	"sync"
	"time"

	"softwired/internal/ring"
	"softwired/pktio"
	"softwired/relay"
)

const (
	slots = 256
	// The control plane polls, since waking it would cost a worker a system call.
	// It polls less once nothing has come for a second.
	pollEvery, idleEvery = time.Millisecond, 20 * time.Millisecond
)

// A Path has a queue up from each worker, and one down to the worker that speaks.
type Path struct {
	up      []*ring.Ring[relay.Parcel]
	down    *ring.Ring[relay.Parcel]
	sending sync.Mutex
}

// New returns a path for packets of at most mtu bytes.
func New(workers, mtu int) *Path {
	queue := func() *ring.Ring[relay.Parcel] {
		return ring.New(slots, func(p *relay.Parcel) { p.Packet = make([]byte, 0, mtu) })
	}
	path := &Path{down: queue()}
	for range workers {
		path.up = append(path.up, queue())
	}
	return path
}

func put(queue *ring.Ring[relay.Parcel], p relay.Parcel) (fits bool) {
	queue.Put(func(slot *relay.Parcel) {
		room := slot.Packet[:0]
		if *slot, fits = p, len(p.Packet) <= cap(room); fits {
			room = append(room, p.Packet...)
		}
		slot.Packet = room
	})
	return fits
}

// Taker returns the function for one worker's Engine.Divert.
func (path *Path) Taker(worker int) func(relay.Parcel) bool {
	return func(p relay.Parcel) bool { return put(path.up[worker], p) }
}

// Receive calls handle with each packet from the workers, until ctx ends. handle must copy what it keeps.
func (path *Path) Receive(ctx context.Context, handle func(*relay.Parcel)) {
	for quiet := 0; ctx.Err() == nil; quiet++ {
		for _, queue := range path.up {
			for p := range queue.Drain {
				if quiet = 0; len(p.Packet) > 0 {
					handle(p)
				}
			}
		}
		if quiet < int(time.Second/pollEvery) {
			time.Sleep(pollEvery)
		} else {
			time.Sleep(idleEvery)
		}
	}
}

// Send queues a packet for a port. Like any link, it loses what it has no room for.
func (path *Path) Send(p relay.Parcel) {
	path.sending.Lock()
	defer path.sending.Unlock()
	put(path.down, p)
}

// Speak is for lcore.Options.
func (path *Path) Speak(e *relay.Engine, b *pktio.Burst) {
	for p := range path.down.Drain {
		if len(p.Packet) > 0 {
			e.Inject(b, *p)
		}
	}
}

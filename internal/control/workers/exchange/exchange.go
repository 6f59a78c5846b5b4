// Package exchange carries packets between the workers and the control plane. Workers never wait for it.
package exchange

import (
	"context"
	"sync"
	"time"

	"softwired/internal/control/workers/ring"
	"softwired/pktio"
	"softwired/relay"
)

const (
	slots = 256
	// The control plane polls, since waking it would cost a worker a system call.
	// It polls less once nothing has come for a second.
	pollEvery, idleEvery = time.Millisecond, 20 * time.Millisecond
)

// Queues are one up from each worker, and one down to the first worker, which sends what the control plane has to say.
type Queues struct {
	up      []*ring.Ring[relay.PuntedPacket]
	down    *ring.Ring[relay.PuntedPacket]
	sending sync.Mutex
}

// New returns queues for packets of at most mtu bytes.
func New(workers, mtu int) *Queues {
	queue := func() *ring.Ring[relay.PuntedPacket] {
		return ring.New(slots, func(p *relay.PuntedPacket) { p.Packet = make([]byte, 0, mtu) })
	}
	q := &Queues{down: queue()}
	for range workers {
		q.up = append(q.up, queue())
	}
	return q
}

func put(queue *ring.Ring[relay.PuntedPacket], p relay.PuntedPacket) (fits bool) {
	queue.Put(func(slot *relay.PuntedPacket) {
		room := slot.Packet[:0]
		*slot = p
		fits = len(p.Packet) <= cap(room)
		if fits {
			room = append(room, p.Packet...)
		}
		slot.Packet = room
	})
	return fits
}

// Punter returns the function for one worker's Engine.Divert.
func (q *Queues) Punter(worker int) func(relay.PuntedPacket) bool {
	return func(p relay.PuntedPacket) bool { return put(q.up[worker], p) }
}

// Receive calls handle with each packet from the workers, until ctx ends. handle must copy what it keeps.
func (q *Queues) Receive(ctx context.Context, handle func(*relay.PuntedPacket)) {
	for quiet := 0; ctx.Err() == nil; quiet++ {
		for _, queue := range q.up {
			for p := range queue.Drain {
				quiet = 0
				if len(p.Packet) > 0 {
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
func (q *Queues) Send(p relay.PuntedPacket) {
	q.sending.Lock()
	defer q.sending.Unlock()
	put(q.down, p)
}

// Inject adds the queued packets to a burst. It is the first worker's lcore.Options.Inject.
func (q *Queues) Inject(e *relay.Engine, b *pktio.Burst) {
	for p := range q.down.Drain {
		if len(p.Packet) > 0 {
			e.Inject(b, *p)
		}
	}
}

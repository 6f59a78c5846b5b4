//go:build linux

package memif

import (
	"sync/atomic"
	"unsafe"

	"softwired/pktio"
)

// Queues are one or two links, as the devices of one worker. They send only a burst's Extras.
type Queues struct {
	IsBlind bool // hardly any frame that comes is read

	links  []*Link
	frames [pktio.MaxBurst]pktio.Frame
	inHand *Link // whose frames those are
	full   atomic.Uint64
}

// NewQueues returns the queues of a link for each side, or of one link for both.
func NewQueues(links []*Link) *Queues { return &Queues{links: links} }

// Attach does nothing, since any one thread may use the queues.
func (*Queues) Attach() error { return nil }

// Detach does nothing.
func (*Queues) Detach() {}

// Devices returns how many links there are.
func (q *Queues) Devices() int { return len(q.links) }

// Receive starts a burst with the frames that have come on a link.
func (q *Queues) Receive(device int, b *pktio.Burst) {
	l := q.links[device]
	n := l.Arrived()
	if n == RingSize {
		q.full.Add(1)
	}
	b.Reset()
	b.Frames = q.frames[:min(n, pktio.MaxBurst)]
	for i := range b.Frames {
		frame := l.Frame(i)
		b.Frames[i] = pktio.Frame{Data: unsafe.Pointer(unsafe.SliceData(frame)), Len: uint16(len(frame))}
		if len(frame) > 0 && !q.IsBlind {
			prefetchToWrite(&frame[len(frame)-1]) // a tester's tag is there, and a later frame will be
		}
	}
	q.inHand = l
}

// Send releases the frames of b, and sends its Extras, which must all go to one side.
func (q *Queues) Send(b *pktio.Burst) (lost int) {
	if len(b.Frames) > 0 {
		q.inHand.Release(len(b.Frames))
	}
	if len(b.Extras) == 0 {
		return 0
	}
	l := q.links[(int(b.Extras[0].Out)-1)%len(q.links)]
	n := l.Reserve(len(b.Extras))
	for _, x := range b.Extras[:n] {
		l.Put(b.Arena[x.Offset:][:x.Len])
	}
	if n > 0 {
		l.Flush()
	}
	return len(b.Extras) - n
}

// Missed returns the most frames that the forwarder can have dropped because a ring to the server was full.
// Each time, those are no more than it had been sent and not yet taken.
func (q *Queues) Missed() uint64 { return q.full.Load() * RingSize }

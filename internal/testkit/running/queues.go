package running

import (
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/tools/craft"
	"softwired/pktio"
)

// Queues are one worker's queues. They receive the same packets at every poll.
type Queues struct {
	frames  atomic.Pointer[offer]
	see     atomic.Pointer[func(packet []byte)]
	buffers [pktio.MaxBurst][]byte
	// Stall keeps the worker in Receive for as long as it is locked.
	Stall sync.Mutex
}

type offer struct {
	link   int
	frames [][]byte
}

// Offer replaces the packets that come with some from the internet.
func (q *Queues) Offer(packets ...[]byte) { q.offer(1, packets) }

// OfferUp replaces them with some from the access side.
func (q *Queues) OfferUp(packets ...[]byte) { q.offer(2, packets) }

func (q *Queues) offer(link int, packets [][]byte) {
	var frames [][]byte
	for _, packet := range packets {
		frames = append(frames, craft.Link{Dst: MAC}.Frame(packet))
	}
	q.frames.Store(&offer{link, frames})
}

// Watch has the worker call see with each packet that leaves.
func (q *Queues) Watch(see func(packet []byte)) { q.see.Store(&see) }

func (*Queues) Attach() error { return nil }
func (*Queues) Detach()       {}
func (*Queues) Devices() int  { return 1 }

func (q *Queues) Receive(_ int, b *pktio.Burst) {
	q.Stall.Lock()
	defer q.Stall.Unlock()
	time.Sleep(100 * time.Microsecond) // leaves the cores to the rest of the test
	b.Reset()
	b.Links = pktio.OnLink(1)
	if offered := q.frames.Load(); offered != nil {
		b.Links = pktio.OnLink(offered.link)
		for i, frame := range offered.frames {
			q.buffers[i] = b.Load(q.buffers[i], frame)
		}
	}
}

func (q *Queues) Send(b *pktio.Burst) (lost int) {
	if see := q.see.Load(); see != nil {
		for _, frame := range b.Outgoing {
			_, _, packet := craft.Unframe(frame)
			(*see)(packet)
		}
	}
	return 0
}

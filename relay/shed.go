package relay

import (
	"math"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/rules"
)

// A fragment costs as much as six plain packets. A worker that cannot keep up must lose something,
// and loses least if it takes only so many fragments.
const (
	shedAbove = 200_000 // fragments a second
	// shedFor outlasts the overload, which shedding itself may end.
	shedFor     = time.Second
	reviewEvery = 10 * time.Millisecond
)

type shedding struct {
	limit.Shedder
	salt            uint64 // so that no sender can know which IDs get through
	reviewed, until time.Duration
}

// Overloaded tells the engine that frames come faster than it takes them. For a while it then
// drops some of the fragmented datagrams of the subscribers who have the most.
func (e *Engine) Overloaded(now time.Duration) { e.shedding.until = now + shedFor }

func (s *shedding) review(now time.Duration) {
	if now-s.reviewed < reviewEvery {
		return
	}
	allowed := math.MaxInt32
	if now < s.until {
		allowed = int(min(now-s.reviewed, shedFor).Seconds() * shedAbove)
	}
	s.Review(allowed)
	s.reviewed = now
}

// sheds reports whether to drop the fragment p, which is the packet received or the one in its tunnel.
func (e *Engine) sheds(p *header.Packet) bool {
	subscriber := e.received.Dst
	if e.job.port == pktio.Access {
		subscriber = e.received.Src
	}
	owner := ownerOf(subscriber)
	return e.shedding.Refuses(owner, hash(rules.Addr{Hi: owner ^ e.shedding.salt, Lo: uint64(p.ID)}))
}

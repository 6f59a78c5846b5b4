package border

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

// Overloaded tells the router that frames come faster than it takes them. For a while it then
// drops some of the fragmented datagrams of the subscribers who have the most.
func (r *Router) Overloaded(now time.Duration) { r.shedding.until = now + shedFor }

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
func (r *Router) sheds(p *header.Packet) bool {
	subscriber := r.received.Dst
	if r.job.port == pktio.Access {
		subscriber = r.received.Src
	}
	owner := ownerOf(subscriber)
	return r.shedding.Refuses(owner, limit.Hash(rules.Addr{Hi: owner ^ r.shedding.salt, Lo: uint64(p.ID)}))
}

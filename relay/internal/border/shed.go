package border

import (
	"math"
	"time"

	"softwired/relay/internal/limit"
)

// A fragment that is ahead of its first must be copied in and out, and in a flood most never leave. A worker
// that cannot keep up must lose something, and loses least if it takes only so many of those.
const (
	// shedFor outlasts the overload, which shedding itself may end.
	shedFor     = time.Second
	reviewEvery = 10 * time.Millisecond
)

type shedding struct {
	limit.Shedder
	reviewed, until time.Duration
}

// Overloaded tells the router that frames come faster than it takes them. For a while it then
// drops some of the fragments that would have to wait, starting with the senders that have the most.
func (r *Router) Overloaded(now time.Duration) { r.shedding.until = now + shedFor }

func (s *shedding) review(now time.Duration, perSecond int) {
	if now-s.reviewed < reviewEvery {
		return
	}
	allowed := math.MaxInt32
	if now < s.until {
		allowed = int(min(now-s.reviewed, shedFor).Seconds() * float64(perSecond))
	}
	s.Review(allowed)
	s.reviewed = now
}

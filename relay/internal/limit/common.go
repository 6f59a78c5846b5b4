package limit

import (
	"sync/atomic"
	"time"
)

// Common is a budget of all workers together. Each takes a millisecond's worth at a time, so they seldom
// touch its cache line, and one worker can have it all.
type Common struct {
	batch       int
	cost, depth time.Duration // of a batch, and of the bucket
	full        atomic.Int64  // as in a Bucket
	_           [32]byte
}

// Set makes the budget so many a second. A tenth of that, or 100 if that is no more than all, may come at once.
func (c *Common) Set(perSecond int) {
	c.batch = max(perSecond/1000, 1)
	timeFor := func(n int) time.Duration { return time.Duration(n) * time.Second / time.Duration(max(perSecond, 1)) }
	c.cost = timeFor(c.batch)
	c.depth = timeFor(min(perSecond, max(perSecond/10, 100)))
}

// A Share is what one worker has taken of a Common budget.
type Share struct {
	left  int
	retry time.Duration
}

// Allow reports whether an event may happen now, and if so counts it.
func (s *Share) Allow(c *Common, now time.Duration) bool {
	for s.left == 0 && now >= s.retry {
		was := c.full.Load()
		if full := max(time.Duration(was), now) + c.cost; full-now > c.depth {
			s.retry = full - c.depth
		} else if c.full.CompareAndSwap(was, int64(full)) {
			s.left = c.batch
		}
	}
	allowed := s.left > 0
	s.left = max(s.left-1, 0)
	return allowed
}

// An Outlook says what Allow would answer for a number of events.
type Outlook uint8

// The outlooks.
const (
	NonePass Outlook = iota
	SomePass
	AllPass
)

// Foresee returns the outlook for n events that happen now. It counts none of them.
func (s *Share) Foresee(c *Common, n int, now time.Duration) Outlook {
	if s.left >= n {
		return AllPass
	}
	room := c.depth - max(time.Duration(c.full.Load())-now, 0)
	if s.left == 0 && room < c.cost {
		return NonePass
	}
	batches := (n - s.left + c.batch - 1) / c.batch
	if room >= time.Duration(batches)*c.cost {
		return AllPass
	}
	return SomePass
}

// Spend counts n events that Foresee allowed. If another worker has used up the budget meanwhile, the budget goes
// into debt, and so the rate still holds.
func (s *Share) Spend(c *Common, n int, now time.Duration) {
	for s.left < n {
		was := c.full.Load()
		full := max(time.Duration(was), now) + c.cost
		if c.full.CompareAndSwap(was, int64(full)) {
			s.left += c.batch
		}
	}
	s.left -= n
}

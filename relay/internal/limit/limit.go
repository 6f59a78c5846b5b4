// Package limit bounds how often the relay speaks, and how much rare work it takes on.
package limit

import (
	"time"

	"softwired/rules"
)

// A Rate allows Burst events at once, and one more every Interval.
type Rate struct {
	Interval time.Duration
	Burst    int
}

// A Bucket is a token bucket, kept as the time at which it will be full. The zero Bucket is full.
type Bucket struct{ full time.Duration }

// Allow reports whether an event may happen now, and if so counts it.
func (b *Bucket) Allow(r Rate, now time.Duration) bool {
	full := max(b.full, now) + r.Interval
	if full-now > r.Interval*time.Duration(r.Burst) {
		return false
	}
	b.full = full
	return true
}

// Shared is a budget that many parties draw on, each through a smaller one of its own, so that no
// party can use it all.
type Shared struct {
	all  Bucket
	each [1 << 10]Bucket
}

// Allow is Bucket.Allow for the party with this hash.
func (s *Shared) Allow(all, each Rate, party uint64, now time.Duration) bool {
	return s.each[party>>54].Allow(each, now) && s.all.Allow(all, now)
}

// Hash spreads an address over the top bits of a word.
func Hash(a rules.Addr) uint64 {
	h := a.Hi ^ a.Lo*0xff51afd7ed558ccd
	return (h ^ h>>32) * 0x9e3779b97f4a7c15
}

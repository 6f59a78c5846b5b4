// Package limit bounds how often the relay sends packets of its own, and how much rare work it takes on.
package limit

import (
	"math/bits"
	"math/rand/v2"
	"time"

	"softwired/rules"
)

// A Rate allows Burst events at once, and one more every Interval.
type Rate struct {
	Interval time.Duration
	Burst    int
}

// PerSecond returns a rate of n a second, which may be 0.
func PerSecond(n, burst int) Rate {
	return Rate{time.Second / time.Duration(max(n, 1)), min(max(burst, 1), n)}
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

// Shared is a budget that many senders draw on, each through a smaller one of its own, so that no
// sender can use it all.
type Shared struct {
	all  Bucket
	each [1 << 10]Bucket
}

// Allow reports whether the sender with this hash may have one more event now, and if so counts it.
func (s *Shared) Allow(all, each Rate, owner uint64, now time.Duration) bool {
	return s.each[owner>>54].Allow(each, now) && s.all.Allow(all, now)
}

// A Hasher spreads addresses over a word. It is keyed, so that nobody can aim at another's place in a table.
type Hasher [4]uint64

// NewHasher stretches a seed into keys.
func NewHasher(seed uint64) (h Hasher) {
	random := rand.NewPCG(seed, 1)
	for i := range h {
		h[i] = random.Uint64()
	}
	return h
}

// Mix folds the product of two words, as wyhash does.
func Mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

// Hash returns the hash of an address and one more word.
func (h *Hasher) Hash(a rules.Addr, more uint64) uint64 {
	return Mix(Mix(a.Hi^h[0], a.Lo^h[1])^h[2], more^h[3])
}

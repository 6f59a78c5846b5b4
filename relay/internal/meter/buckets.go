package meter

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	bucketLines = 1 << 15
	timeBits    = 40
	timeMask    = 1<<timeBits - 1
	// mostDebt is in microseconds. A bucket that seems to be further ahead is an old one, whose time has wrapped round.
	mostDebt = 1 << 27
)

// Buckets are the token buckets that all workers share. Each is one word:
//
//	| 24: part of the subscriber's key | 40: the microsecond at which it will be full |
//
// A full bucket is as good as none, so only those who are ahead of their rate take up room.
type Buckets struct {
	made    sync.Once
	lines   *[bucketLines][8]atomic.Uint64
	workers atomic.Int32
}

// join counts one more worker.
func (b *Buckets) join() {
	b.made.Do(func() { b.lines = new([bucketLines][8]atomic.Uint64) })
	b.workers.Add(1)
}

// pay takes a cost from a subscriber's bucket, and returns how long that will now take to fill.
func (b *Buckets) pay(key uint64, cost, now time.Duration) (debt time.Duration) {
	tag := key &^ timeMask
	microseconds := uint64(now / time.Microsecond)
	for {
		bucket, was := b.find(key, microseconds)
		owed := uint64((cost + time.Microsecond/2) / time.Microsecond)
		if was&^timeMask == tag {
			owed = min(owed+debtOf(was, microseconds), mostDebt)
		}
		if cost == 0 || bucket.CompareAndSwap(was, tag|(microseconds+owed)&timeMask) {
			return time.Duration(owed) * time.Microsecond
		}
	}
}

// find returns a subscriber's bucket, or else the one that would be missed the least.
func (b *Buckets) find(key, now uint64) (bucket *atomic.Uint64, value uint64) {
	line := &b.lines[key%bucketLines]
	for i := range line {
		v := line[i].Load()
		if (v^key)&^timeMask == 0 {
			return &line[i], v
		}
		if bucket == nil || debtOf(v, now) < debtOf(value, now) {
			bucket = &line[i]
			value = v
		}
	}
	return bucket, value
}

func debtOf(bucket, now uint64) uint64 {
	if debt := (bucket - now) & timeMask; debt <= mostDebt {
		return debt
	}
	return 0
}

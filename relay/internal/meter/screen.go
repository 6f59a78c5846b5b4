package meter

import "time"

const (
	screenSlots = 1 << 15
	// screenShare says how much passes with no account: on all workers together, this fraction of a rate.
	screenShare = 32

	tickShift = 6 // a tick is 64 ns, so that a time fits a slot
	busyTicks = uint32(time.Second >> tickShift)
	mostTicks = 2 * busyTicks
)

// A screen is a leaky bucket for each slot, kept as the time at which it will be empty. Many subscribers share a
// slot, so it can take one for busy who is not, which costs only time.
type screen struct {
	slots  *[screenSlots]uint32
	busy   *[screenSlots / 64]uint64 // a bit for each slot, as it last was. Unlike the slots, these stay in the cache
	now    uint32
	weight uint64
}

func (s *screen) begin(now time.Duration, workers int32) {
	s.now = uint32(now >> tickShift)
	s.weight = screenShare * uint64(workers)
}

// wasBusy returns 1 if a subscriber's slot was busy when it was last added to, and otherwise 0.
func (s *screen) wasBusy(key uint64) uint8 {
	return uint8(s.busy[key%screenSlots/64] >> (key % 64) & 1)
}

// add puts some bytes in a subscriber's slot, and reports whether that is now busy.
func (s *screen) add(who Subscriber, bytes int) bool {
	at := who.key % screenSlots
	level := uint64(s.slots[at] - s.now)
	// A time that is past wraps round, and is cleared by the sign of this difference.
	level &= uint64(int64(level-uint64(mostTicks)-1) >> 63)
	level += uint64(who.rate.timeFor(bytes)) * s.weight >> tickShift
	s.slots[at] = s.now + uint32(min(level, uint64(mostTicks)))
	isBusy := (uint64(busyTicks) - level) >> 63
	s.busy[at/64] = s.busy[at/64]&^(1<<(at%64)) | isBusy<<(at%64)
	return isBusy != 0
}

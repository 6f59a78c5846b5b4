package sampling

import (
	"time"

	"softwired/pktio"
)

// A RecentFrame is the start of a frame that came.
type RecentFrame struct {
	At     time.Duration
	Links  pktio.LinkSet
	Length int
	Header [HeaderLen]byte
}

// MaxRecent is how many are kept.
const MaxRecent = 512

const (
	keepEvery  = 5 * time.Millisecond
	mostAtOnce = 32
)

// Recent keeps a few of the latest frames, at a rate that does not grow with the traffic. So it is always on.
type Recent struct {
	due    time.Duration // when the next may be kept
	count  int
	frames [MaxRecent]RecentFrame
}

// IsDue reports whether Keep would keep any.
func (r *Recent) IsDue(now time.Duration) bool { return now >= r.due }

// Keep takes some frames from all over a burst, before that is processed.
func (r *Recent) Keep(b *pktio.Burst, now time.Duration) {
	r.due = max(r.due, now-(mostAtOnce-1)*keepEvery)
	n := min(int((now-r.due)/keepEvery)+1, len(b.Frames))
	for i := range n {
		frame := b.Frames[(r.count+i*len(b.Frames)/n)%len(b.Frames)].Bytes()
		kept := &r.frames[(r.count+i)%len(r.frames)]
		*kept = RecentFrame{At: now, Links: b.Links, Length: len(frame)}
		copy(kept.Header[:], frame)
	}
	r.count += n
	r.due += time.Duration(n) * keepEvery
}

// Frames returns them, in no order.
func (r *Recent) Frames() []RecentFrame { return r.frames[:min(r.count, len(r.frames))] }

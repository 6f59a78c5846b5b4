package clock

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// worthAWarning is the least doubt that is reported, and peersDiffer the least difference from other relays.
	worthAWarning, peersDiffer = 5 * time.Second, 30 * time.Second
	// usualReboot is how long a machine may seem to have been off without that being a jump of its clock.
	usualReboot = 15 * time.Minute
	// longAway is how long it may seem to have been off before the jump is worth a warning too.
	longAway  = 30 * 24 * time.Hour
	saveEvery = time.Minute
)

// A Watch says what time it is, as far as that is sure, for whatever ends on time. It is safe for concurrent use.
type Watch struct {
	Read Source
	save func(Timeline)

	mu       sync.Mutex
	timeline Timeline
	offsets  []int64       // that may be the true one now
	workedAt time.Duration // the uptime at which those were worked out
	savedAt  time.Duration

	peers       []int64 // the offsets that would give the clocks of other relays
	awaitsPeers bool
}

// NewWatch returns a watch that goes on from the timeline which an earlier one saved, or from the zero Timeline.
func NewWatch(read Source, saved Timeline, save func(Timeline)) *Watch {
	w := &Watch{Read: read, save: save, timeline: saved}
	if now := read(); saved.Boot != now.Boot {
		w.timeline = afterReboot(&saved, now)
	}
	return w
}

// afterReboot starts a timeline. All that is sure is that the boot came after the last reading of the one before.
func afterReboot(before *Timeline, now Reading) Timeline {
	t := Timeline{Boot: now.Boot}
	if len(before.Settings) == 0 {
		return t
	}
	lastSeen := before.Last().Offset + int64(before.Last().To)
	if off := time.Duration(now.Offset() - lastSeen); off > usualReboot || off < -time.Minute {
		t.Settings = []Setting{{Offset: lastSeen}}
	}
	return t
}

// look reads the clock. Hold mu.
func (w *Watch) look() Reading {
	now := w.Read()
	isNew := w.timeline.Observe(now)
	if isNew || w.offsets == nil || now.Uptime-w.workedAt > time.Second {
		w.offsets = w.timeline.Offsets(leastPatience)[len(w.timeline.Settings)-1]
		w.workedAt = now.Uptime
	}
	if isNew {
		w.savedAt = 0
	}
	return now
}

// Check looks for a step, and now and then saves what it has seen. Call it every second or so.
func (w *Watch) Check() {
	w.mu.Lock()
	now := w.look()
	if w.savedAt != 0 && now.Uptime-w.savedAt <= saveEvery {
		w.mu.Unlock()
		return
	}
	w.savedAt = now.Uptime
	seen := Timeline{w.timeline.Boot, slices.Clone(w.timeline.Settings)}
	w.mu.Unlock()
	w.save(seen)
}

func (r Reading) at(offset int64) time.Time { return time.Unix(0, offset+int64(r.Uptime)) }

// Earliest returns the earliest that it may be. What ends before that is over.
func (w *Watch) Earliest() time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.look()
	return now.at(min(slices.Min(w.offsets), now.Offset()))
}

// Agreed is Earliest, but no later than another relay's clock says too, if there is any other.
func (w *Watch) Agreed() time.Time {
	earliest := w.Earliest()
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.peers) == 0 && w.awaitsPeers {
		return time.Unix(0, 0)
	}
	if len(w.peers) == 0 {
		return earliest
	}
	return slices.MinFunc([]time.Time{earliest, w.look().at(slices.Max(w.peers)).Add(time.Second)}, time.Time.Compare)
}

// Latest returns the time from which to count a period that must not end too soon.
func (w *Watch) Latest() time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.look()
	// An offset that has just been given up may be years ahead, and nothing should last that long.
	latest := max(now.Offset(), min(slices.Max(w.offsets), now.Offset()+int64(24*time.Hour)))
	if len(w.peers) > 0 {
		latest = max(latest, w.peers[(len(w.peers)-1)/2])
	}
	return now.at(latest)
}

// SetPeers gives it the offsets that would turn this machine's uptime into the clocks of other relays,
// and says whether there are more whose clocks are not known yet.
func (w *Watch) SetPeers(offsets []int64, awaitsMore bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.peers = slices.Sorted(slices.Values(offsets))
	w.awaitsPeers = awaitsMore
}

// Fault says why the clock is in doubt, or is empty.
func (w *Watch) Fault() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.look()
	var differences []time.Duration
	for _, peer := range w.peers {
		if d := time.Duration(now.Offset() - peer); d.Abs() > peersDiffer {
			differences = append(differences, d)
		}
	}
	if 2*len(differences) > len(w.peers) {
		return fmt.Sprintf("the clock is %s that of other relays; check NTP on each with timedatectl",
			aheadOrBehind(differences[len(differences)/2].Round(10*time.Second)))
	}
	for _, offset := range w.offsets {
		d := time.Duration(w.timeline.Last().Offset - offset)
		first := w.timeline.Settings[0]
		wasOff := first.To == 0 && first.Offset == offset && d > 0 && d < longAway
		if d.Abs() > worthAWarning && !wasOff {
			return fmt.Sprintf("the clock has jumped to %s where it was; check NTP with timedatectl. "+
				"Leases and blocks end by the earlier time until it goes back, or an hour has passed",
				aheadOrBehind(d.Round(time.Second)))
		}
	}
	return ""
}

func aheadOrBehind(d time.Duration) string {
	if d < 0 {
		return fmt.Sprint(-d, " behind")
	}
	return fmt.Sprint(d, " ahead of")
}

// Package clock is the control plane's time. A machine's clock can be wrong, and can be stepped, so the package keeps
// two things apart: the uptime, which only goes forward, and the offset by which the machine turns that into a date.
// When the offset changes, either the old one or the new one was wrong, and for a while nobody can tell which.
package clock

import (
	"slices"
	"time"
)

// A Reading is what a machine's clocks say at one moment.
type Reading struct {
	Boot   string        // changes whenever the uptime starts again
	Uptime time.Duration // since the boot
	Wall   time.Time
}

// Offset returns the Unix time in nanoseconds at which, by this reading, the uptime was zero.
func (r Reading) Offset() int64 { return r.Wall.UnixNano() - int64(r.Uptime) }

// A Source reads the clocks. It is System, or one that a test can step.
type Source func() Reading

const (
	// leastStep is the least change of offset that is noticed.
	leastStep = time.Second
	// leastPatience is how long a new offset must last before the one before it is forgotten.
	leastPatience = time.Hour
)

// A Setting is a stretch of uptime during which the clock was not stepped.
type Setting struct {
	Offset int64         `json:"offset"`
	From   time.Duration `json:"from"`
	To     time.Duration `json:"to"`
}

// isLike allows for a clock that was set right again by hand.
func (s Setting) isLike(other Setting) bool {
	return time.Duration(s.Offset-other.Offset).Abs() <= 2*leastStep
}

// A Timeline is the settings that the clock has had during one boot, in order.
type Timeline struct {
	Boot     string    `json:"boot"`
	Settings []Setting `json:"settings"`
}

// Observe adds a reading of the same boot, and reports whether it begins a new setting.
func (t *Timeline) Observe(r Reading) (isNew bool) {
	if len(t.Settings) > 0 && time.Duration(r.Offset()-t.Last().Offset).Abs() <= leastStep {
		t.Last().To = max(t.Last().To, r.Uptime)
		return false
	}
	t.Settings = append(t.Settings, Setting{Offset: r.Offset(), From: r.Uptime, To: r.Uptime})
	return true
}

// Last returns the newest setting.
func (t *Timeline) Last() *Setting { return &t.Settings[len(t.Settings)-1] }

// Held returns for how long, in all, the clock was set as it is in s.
func (t *Timeline) Held(s Setting) (total time.Duration) {
	for _, other := range t.Settings {
		if other.isLike(s) {
			total += other.To - other.From
		}
	}
	return total
}

// Offsets returns, for each setting, the offsets of which one must have been the true one at the time.
//
//   - A setting from which the clock went back to where it had been was a mistake, and takes those of the one before.
//   - Any later offset may be the true one, since it may have been a correction.
//   - An earlier one may be too, until a later one has lasted as long as it did. That takes an hour at least, and
//     the patience at most.
func (t *Timeline) Offsets(patience time.Duration) [][]int64 {
	held := make([]time.Duration, len(t.Settings))
	for i, s := range t.Settings {
		held[i] = t.Held(s)
	}
	isMistake := t.mistakes(held)
	all := make([][]int64, len(t.Settings))
	var earlier []int // that are still in the running
	for i := range t.Settings {
		if isMistake[i] {
			all[i] = all[i-1]
			continue
		}
		earlier = slices.DeleteFunc(earlier, func(e int) bool {
			return t.Settings[e].isLike(t.Settings[i]) || held[i] >= min(max(held[e], leastPatience), patience)
		})
		for j, s := range t.Settings {
			if j >= i && !isMistake[j] || slices.Contains(earlier, j) {
				all[i] = append(all[i], s.Offset)
			}
		}
		earlier = append(earlier, i)
	}
	return all
}

// mistakes marks the settings that lie between two which are alike, unless they lasted longer than those and an hour.
func (t *Timeline) mistakes(held []time.Duration) []bool {
	isMistake := make([]bool, len(t.Settings))
	for first, s := range t.Settings {
		last := len(t.Settings) - 1
		for !t.Settings[last].isLike(s) {
			last--
		}
		for i := first + 1; i < last; i++ {
			if !t.Settings[i].isLike(s) && held[i] < max(held[first], leastPatience) {
				isMistake[i] = true
			}
		}
	}
	return isMistake
}

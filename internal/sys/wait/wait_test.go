package wait

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWaiterWakesOnlyForAChangeOrTheEarliestTimer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Signal
		var woke []time.Duration
		start := time.Now()
		time.AfterFunc(time.Second, s.Notify)
		s.NotifyWithin(time.Minute)
		s.NotifyWithin(5 * time.Second)
		s.NotifyWithin(time.Minute)
		isDone := s.Within(t.Context(), time.Hour, func() bool {
			woke = append(woke, time.Since(start))
			return false
		})
		if isDone || !slices.Equal(woke, []time.Duration{0, time.Second, 5 * time.Second}) {
			t.Error(isDone, woke)
		}
	})
}

func TestAChangeDuringAStepIsNotMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Signal
		steps := 0
		isDone := s.Within(t.Context(), time.Hour, func() bool {
			steps++
			s.Notify()
			return steps == 3
		})
		if !isDone {
			t.Error("it slept after step", steps)
		}
	})
}

package clock_test

import (
	"strings"
	"testing"
	"time"

	"softwired/internal/sys/clock"
	"softwired/internal/testkit/fakeclock"
)

const year = 365 * 24 * time.Hour

// expect checks how far the earliest time is ahead of the true one, and whether there is a warning with some words.
func expect(t *testing.T, when string, c *fakeclock.Clock, w *clock.Watch, ahead time.Duration, warning string) {
	t.Helper()
	w.Check()
	got := w.Agreed().Sub(c.Pass(0))
	fault := w.Fault()
	if (got-ahead).Abs() > 2*time.Second || (fault == "") != (warning == "") || !strings.Contains(fault, warning) {
		t.Errorf("%s: it is %v ahead, and says %q", when, got, fault)
	}
}

func TestAJumpIsBelievedOnlyOnceItHasLasted(t *testing.T) {
	c := fakeclock.New(time.Now())
	saved := &clock.Timeline{}
	w := watch(saved, c)
	expect(t, "at first", c, w, 0, "")
	c.SetWrongBy(2 * time.Hour)
	expect(t, "after a jump", c, w, 0, "jumped to 2h0m0s ahead of")
	expect(t, "after a restart", c, watch(saved, c), 0, "jumped")
	c.SetWrongBy(0)
	expect(t, "once it is back", c, w, 0, "")

	c.SetWrongBy(-3 * time.Hour)
	expect(t, "after a jump back", c, w, -3*time.Hour, "3h0m0s behind")
	if got := w.Latest().Sub(c.Pass(0)); got.Abs() > time.Second {
		t.Errorf("a lease would be counted from %v", got)
	}
	c.Pass(61 * time.Minute)
	expect(t, "an hour later", c, w, -3*time.Hour, "")
}

func TestALongTimeOffIsNotBelievedAtOnce(t *testing.T) {
	for name, boot := range map[string]struct {
		off, wrongBy, ahead time.Duration
		warning             string
	}{
		"a usual reboot":   {5 * time.Minute, 0, 0, ""},
		"a day off":        {24 * time.Hour, 0, -24 * time.Hour, ""},
		"a year ahead":     {0, year, 0, "ahead of"},
		"before last time": {0, -time.Hour, -time.Hour, "behind"},
	} {
		c := fakeclock.New(time.Now())
		saved := &clock.Timeline{}
		watch(saved, c).Check()
		c.Reboot(boot.off)
		c.SetWrongBy(boot.wrongBy)
		w := watch(saved, c)
		expect(t, name, c, w, boot.ahead, boot.warning)
		c.Pass(61 * time.Minute)
		expect(t, name+", an hour later", c, w, boot.wrongBy, "")
	}
}

func TestOneRelaysClockEndsNothingThatTheOthersWouldNot(t *testing.T) {
	c := fakeclock.New(time.Now())
	right := c.Read().Offset()
	c.SetWrongBy(2 * time.Hour)
	w := watch(&clock.Timeline{}, c)
	w.SetPeers(nil, true)
	if w.Agreed().Unix() != 0 {
		t.Error("it did not wait to hear the others")
	}
	w.SetPeers([]int64{right, right}, false)
	expect(t, "when it is fast", c, w, 0, "2h0m0s ahead of that of other relays")

	c.SetWrongBy(0)
	w = watch(&clock.Timeline{}, c)
	w.SetPeers([]int64{right, right + int64(year)}, false)
	expect(t, "when one other is fast", c, w, 0, "")
	if got := w.Latest().Sub(c.Pass(0)); got.Abs() > time.Second {
		t.Errorf("a lease would be counted from %v", got)
	}
}

func TestTheSystemsClocksAgreeWithEachOther(t *testing.T) {
	var timeline clock.Timeline
	for range 1000 {
		timeline.Observe(clock.System())
	}
	if r := clock.System(); len(timeline.Settings) != 1 || r.Boot == "" || time.Since(r.Wall).Abs() > time.Minute {
		t.Errorf("%+v, %+v", r, timeline)
	}
}

func watch(saved *clock.Timeline, c *fakeclock.Clock) *clock.Watch {
	return clock.NewWatch(c.Read, *saved, func(seen clock.Timeline) { *saved = seen })
}

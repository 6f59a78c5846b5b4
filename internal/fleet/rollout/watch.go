package rollout

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
)

// samples are the statuses of the last few seconds.
type samples []api.Status

func (all *samples) add(s api.Status) {
	const kept = 10
	if n := len(*all); n == 0 || (*all)[n-1].UptimeSeconds != s.UptimeSeconds {
		*all = append((*all)[max(n-kept+1, 0):], s)
	}
}

func (all *samples) oldest(fallback api.Status) api.Status {
	if len(*all) == 0 {
		return fallback
	}
	return (*all)[0]
}

// Any link has frames that are for nobody, in bursts. A rule that is removed makes more of them, so they count only as
// far as forwarded ones go missing. A block is not the config's doing.
var (
	background = []string{"wrong_mac", "wrong_vlan", "not_ip", "not_for_relay", "not_served"}
	excused    = []string{"blocked"}
)

// traffic is what a relay did between two statuses.
type traffic struct {
	seconds, received, forwarded float64
	dropped                      map[string]float64
}

func between(from, to *api.Status) traffic {
	t := traffic{
		seconds:   max(to.UptimeSeconds-from.UptimeSeconds, 1e-3),
		received:  float64(to.Received - from.Received),
		forwarded: float64(to.Forwarded - from.Forwarded),
		dropped:   map[string]float64{},
	}
	for reason, n := range to.Dropped {
		t.dropped[reason] = float64(n - from.Dropped[reason])
	}
	return t
}

// A watch compares a relay that has taken a config with how it was before.
type watch struct {
	usual      traffic
	wasHealthy bool
	start      api.Status
	period     time.Duration
	end        time.Time
}

func newWatch(earlier, before, after api.Status, period time.Duration) *watch {
	return &watch{
		usual: between(&earlier, &before), wasHealthy: before.Healthy, start: after,
		period: period, end: time.Now().Add(period),
	}
}

// look reports whether the watch is over, or returns what is wrong.
func (w *watch) look(now api.Status) (passed bool, err error) {
	since := between(&w.start, &now)
	isOver := since.seconds >= w.period.Seconds()
	if !isOver && since.seconds < 1 {
		return false, nil // too little to go by
	}
	if w.wasHealthy && !now.Healthy {
		return false, fmt.Errorf("it became unhealthy: %s", strings.Join(now.Problems, "; "))
	}
	if err := w.checkDrops(since); err != nil {
		return false, err
	}
	return isOver, nil
}

// checkDrops finds a jump: frames that were dropped beyond the usual rate and the usual share.
func (w *watch) checkDrops(since traffic) error {
	const margin, leastFrames, leastShare = 1.25, 5, 0.02
	byTime := since.seconds / w.usual.seconds
	scale := margin * max(byTime, since.received/max(w.usual.received, leastFrames/leastShare))
	missing := max(w.usual.forwarded*byTime-since.forwarded, 0)
	var total, most float64
	var worst string
	for _, reason := range slices.Sorted(maps.Keys(since.dropped)) {
		excess := max(since.dropped[reason]-scale*w.usual.dropped[reason], 0)
		if slices.Contains(background, reason) {
			excess = min(excess, missing)
		}
		if slices.Contains(excused, reason) {
			continue
		}
		total += excess
		if excess > most {
			most, worst = excess, reason
		}
	}
	if total < leastFrames || total < leastShare*since.received {
		return nil
	}
	return fmt.Errorf("its drops jumped by %.0f%% of its traffic, mostly as %s; if that is meant, add --watch 0s",
		100*total/since.received, worst)
}

package monitor

import (
	"maps"
	"math"
	"slices"
	"sync"

	"softwired/internal/api"
)

const (
	intervalSeconds = 10
	intervalsKept   = 360
)

// An hour is the relay's own rates, for plots. It goes by the uptime, so no clock can disturb it.
type hour struct {
	mu        sync.Mutex
	last      reading
	intervals []api.Interval // each Ago is the uptime at its end
}

// A reading is the counters at the end of an interval.
type reading struct {
	uptime                                           float64
	received, forwarded, dropped, downBytes, upBytes uint64
	reasons                                          map[string]uint64
}

// add takes a sample, and ends an interval with it if one is due.
func (h *hour) add(s *api.Status) {
	h.mu.Lock()
	defer h.mu.Unlock()
	seconds := s.UptimeSeconds - h.last.uptime
	if seconds < intervalSeconds-sampleEvery.Seconds()/2 {
		return
	}
	now := reading{s.UptimeSeconds, s.Received, s.Forwarded, s.TotalDropped(), 0, 0, maps.Clone(s.Dropped)}
	for _, d := range s.Domains {
		now.downBytes += d.Down.Bytes
		now.upBytes += d.Up.Bytes
	}
	rate := func(now, then uint64) float64 { return math.Round(10*float64(max(now, then)-then)/seconds) / 10 }
	next := api.Interval{
		Ago: now.uptime,
		Rates: api.Rates{
			Received:  rate(now.received, h.last.received),
			Forwarded: rate(now.forwarded, h.last.forwarded),
			Dropped:   rate(now.dropped, h.last.dropped),
		},
		DownBitsPerSecond: math.Round(8 * rate(now.downBytes, h.last.downBytes)),
		UpBitsPerSecond:   math.Round(8 * rate(now.upBytes, h.last.upBytes)),
		Reasons:           map[string]float64{},
	}
	for reason, n := range now.reasons {
		if n > h.last.reasons[reason] {
			next.Reasons[reason] = rate(n, h.last.reasons[reason])
		}
	}
	if len(h.intervals) == intervalsKept {
		h.intervals = slices.Delete(h.intervals, 0, 1)
	}
	h.intervals = append(h.intervals, next)
	h.last = now
}

func (h *hour) read(uptime float64) []api.Interval {
	h.mu.Lock()
	defer h.mu.Unlock()
	all := append([]api.Interval{}, h.intervals...)
	for i := range all {
		all[i].Ago = math.Round(uptime - all[i].Ago)
	}
	return all
}

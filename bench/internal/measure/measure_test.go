//go:build linux

package measure

import (
	"cmp"
	"maps"
	"math"
	"testing"
	"time"

	"softwired/bench/internal/load"
)

// A setup is the most that each part can do, in frames a second.
type setup struct {
	line, sends, receives, relay float64
	sustained                    float64 // by the relay, in a long trial
}

func (s setup) meter() *Meter {
	run := func(rate float64, duration time.Duration, _ bool) (load.Result, error) {
		offered := min(cmp.Or(rate, s.sends), s.sends)
		forwarded := min(offered, s.relay)
		if duration > time.Second && s.sustained > 0 {
			forwarded = min(offered, s.sustained)
		}
		r := load.Result{
			Offered:  uint64(offered * duration.Seconds()),
			Received: uint64(min(forwarded, s.receives) * duration.Seconds()),
		}
		r.Missed = uint64(forwarded*duration.Seconds()) - r.Received
		if forwarded > 0 && forwarded < offered {
			r.Missed++ // so few must not shift the blame
		}
		return r, nil
	}
	return &Meter{Settings: Settings{Trial: time.Second, Confirm: time.Minute}.Quick(), LineRate: s.line, Run: run}
}

func TestTheSearchFindsTheRateAndWhatLimitsIt(t *testing.T) {
	const plenty = 1e9
	for name, c := range map[string]struct {
		setup
		rate  float64
		limit Limit
	}{
		"a slow relay":             {setup{14e6, plenty, plenty, 3e6, 0}, 3e6, Relay},
		"a relay at line rate":     {setup{14e6, plenty, plenty, plenty, 0}, 14e6, Line},
		"a tester slow to send":    {setup{14e6, 5e6, plenty, 9e6, 0}, 5e6, Tester},
		"a tester slow to receive": {setup{14e6, plenty, 5e6, 9e6, 0}, 5e6, Tester},
		"a slower relay than that": {setup{14e6, 5e6, plenty, 2e6, 0}, 2e6, Relay},
		"no line rate":             {setup{0, 30e6, plenty, 9e6, 0}, 9e6, Relay},
		"none, and a slow tester":  {setup{0, 5e6, plenty, 9e6, 0}, 5e6, Tester},
		"a relay that drops all":   {setup{14e6, plenty, plenty, 0, 0}, 0, Relay},
	} {
		m := c.meter()
		peak, _ := m.Peak()
		got, _ := m.Throughput(peak.Ceiling)
		if got.Rate > c.rate || got.Rate < 0.99*c.rate || got.Limit != c.limit || got.Confirmed != (c.rate > 0) {
			t.Errorf("%s: %.0f, limited by the %s, confirmed: %t", name, got.Rate, got.Limit, got.Confirmed)
		}
		if peak.Rate != c.rate || peak.Limit != c.limit {
			t.Errorf("%s: the peak is %+v", name, peak)
		}
	}
}

func TestTheSearchEndsWithinOnePercentOfWhatIsKeptUp(t *testing.T) {
	for _, sustained := range []float64{9.2e6, 7.4e6, 1e6, 2e4} {
		got, _ := setup{14e6, 1e9, 1e9, 10e6, sustained}.meter().Throughput(14e6)
		if got.Rate > sustained || got.Rate < 0.99*sustained || !got.Confirmed || got.Limit != Relay {
			t.Errorf("%+v", got)
		}
	}
}

func TestTheStandardsTrialsHaveItsLengths(t *testing.T) {
	lengths := map[time.Duration]int{}
	m := Meter{Settings: Standard, Run: func(_ float64, d time.Duration, _ bool) (load.Result, error) {
		lengths[d]++
		return load.Result{Offered: 1, Received: 1}, nil
	}}
	_, _ = m.Loss(1e6)
	_, _ = m.Latency(1e6)
	if !maps.Equal(lengths, map[time.Duration]int{time.Minute: 2, 2 * time.Minute: 20}) {
		t.Error(lengths)
	}
}

func TestLossIsMeasuredUntilTwoTrialsHaveNone(t *testing.T) {
	points, _ := setup{10e6, 1e9, 1e9, 7.5e6, 0}.meter().Loss(10e6)
	want := []float64{0.25, 1.5 / 9, 0.5 / 8, 0, 0}
	if len(points) != len(want) {
		t.Fatalf("%+v", points)
	}
	for i, p := range points {
		if math.Abs(p.Loss-want[i]) > 1e-6 {
			t.Errorf("at %.0f it is %f", p.Offered, p.Loss)
		}
	}
}

func TestLatencyIsTheMedianOfItsRepeats(t *testing.T) {
	floors := []time.Duration{900, 10, 20}
	m := Meter{Settings: Settings{Repeats: 3}}
	m.Run = func(float64, time.Duration, bool) (r load.Result, _ error) {
		for i := range time.Duration(1001) {
			r.Latencies = append(r.Latencies, (floors[0]+i)*time.Microsecond)
		}
		floors = floors[1:]
		return r, nil
	}
	got, _ := m.Latency(1e6)
	if math.Round(got.Typical) != 520 || math.Round(got.WorstCase) != 1019 || math.Round(got.Variation) != 999 {
		t.Errorf("%+v", got)
	}
}

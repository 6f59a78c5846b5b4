//go:build linux

// Package measure has the procedures of RFC 8219, section 7: throughput, loss, latency and its variation.
// Rates are frames a second, of both directions together.
package measure

import (
	"cmp"
	"time"

	"softwired/bench/internal/load"
	"softwired/bench/internal/timing"
)

// Settings say how thorough to be.
type Settings struct {
	// The lengths of a trial of the search, of one that confirms its result, and of those of loss and latency.
	Trial, Confirm, LossTrial, LatencyTrial time.Duration
	// The waits after the frames that prime the relay, for a trial's last frames, and after those (RFC 2544, 23).
	Learn, Residual, Rest time.Duration

	Repeats   int     // of the latency trial
	Tolerance float64 // the share of frames that may be lost in a trial that passes
}

// Standard has the times of RFC 2544, 23 and 24, and of RFC 8219, 7.2.
var Standard = Settings{
	Trial: 2 * time.Second, Confirm: time.Minute, LossTrial: time.Minute, LatencyTrial: 2 * time.Minute,
	Learn: 2 * time.Second, Residual: 2 * time.Second, Rest: 5 * time.Second, Repeats: 20,
}

// Quick returns the settings with no waits, and with loss and latency measured in trials as short as the search's.
func (s Settings) Quick() Settings {
	return Settings{
		Trial: s.Trial, Confirm: s.Confirm, LossTrial: s.Trial, LatencyTrial: s.Trial,
		Repeats: s.Repeats, Tolerance: s.Tolerance,
	}
}

// Method names the settings, for a report.
func (s Settings) Method() string {
	switch {
	case s == Standard:
		return "RFC 2544"
	case s == s.Quick():
		return "quick, not RFC 2544"
	}
	return "RFC 2544, with changes"
}

// A Meter measures one kind of traffic.
type Meter struct {
	Settings
	LineRate float64 // 0: the ports have none
	// Run runs one trial at a rate, or with 0, as fast as it can.
	Run func(rate float64, duration time.Duration, timed bool) (load.Result, error)
}

// A Limit is what kept a rate from being higher.
type Limit string

// The limits. At the tester's, the relay can do at least that much.
const (
	Relay  Limit = "relay"
	Line   Limit = "line rate"
	Tester Limit = "tester"
)

// A Point is one trial.
type Point struct {
	Offered   float64 `json:"offered"`
	Forwarded float64 `json:"forwarded"`
	Loss      float64 `json:"loss"`  // a share of what was offered
	Short     bool    `json:"short"` // the tester could not offer the rate that it was asked for
	// The frames that the tester had no room for may be all that were lost, or are enough to lower the rate.
	TesterMissed bool `json:"tester_missed"`

	passed bool
}

const (
	// shortOf is the share of a rate under which the tester has failed to offer it.
	shortOf = 0.98
	// resolution is how close the search comes to the true rate.
	resolution = 0.01
	maxSteps   = 24
	// overload is the top of the search, against the peak rate, on ports that have no line rate.
	overload = 1.25
)

func (m *Meter) try(rate float64, duration time.Duration) (Point, error) {
	r, err := m.Run(rate, duration, false)
	lost := float64(r.Offered) - float64(r.Received)
	p := Point{
		Offered:   float64(r.Offered) / duration.Seconds(),
		Forwarded: float64(r.Received) / duration.Seconds(),
		Loss:      max(lost, 0) / max(float64(r.Offered), 1),
	}
	p.TesterMissed = lost > 0 && r.Missed > 0 && float64(r.Missed) >= min(lost, (1-shortOf)*float64(r.Received))
	p.Short = p.Offered < shortOf*rate
	p.passed = r.Offered > 0 && lost >= 0 && p.Loss <= m.Tolerance // a relay that repeats frames does not pass
	return p, err
}

// A Peak is what the relay forwards when it is offered all that the cables or the tester can carry.
type Peak struct {
	Rate  float64 `json:"rate"`
	Limit Limit   `json:"limit"`
	// Ceiling is the highest rate that the other measurements offer.
	Ceiling float64 `json:"ceiling"`
}

// Peak floods the relay.
func (m *Meter) Peak() (Peak, error) {
	p, err := m.try(m.LineRate, m.Trial)
	peak := Peak{Rate: p.Forwarded, Limit: Relay, Ceiling: m.LineRate}
	fillsLine := m.LineRate > 0 && !p.Short
	if !fillsLine {
		peak.Ceiling = min(p.Offered, overload*p.Forwarded)
	}
	// A pause of the relay's loses a little at any rate. Only more than that shows that it could not keep up.
	switch keptUp := p.Loss < 1-shortOf; {
	case keptUp && fillsLine:
		peak.Limit = Line
	case keptUp || p.TesterMissed:
		peak.Limit = Tester
	}
	return peak, err
}

// A Throughput is the highest rate with no loss (RFC 2544, 26.1).
type Throughput struct {
	Rate      float64 `json:"rate"`
	Limit     Limit   `json:"limit"`
	Confirmed bool    `json:"confirmed"` // by a trial of full length
	Trials    []Point `json:"trials"`
}

// Throughput searches with short trials. If the result fails a long one, it searches on with those (RFC 2544, 24).
func (m *Meter) Throughput(ceiling float64) (t Throughput, err error) {
	t.Rate, err = m.search(&t, ceiling, m.Trial)
	if err == nil && m.Confirm > 0 && t.Rate > 0 {
		var sustained float64
		sustained, err = m.search(&t, t.Rate, m.Confirm)
		t.Confirmed = sustained > 0
		t.Rate = cmp.Or(sustained, t.Rate)
	}
	t.Limit = m.limitOf(&t)
	return t, err
}

// search returns the highest rate up to some that passes, or 0.
func (m *Meter) search(t *Throughput, high float64, duration time.Duration) (best float64, _ error) {
	low := 0.0
	rate := high
	for step := 0; high-low > resolution*high && step < maxSteps; step++ {
		p, err := m.try(rate, duration)
		if err != nil {
			return best, err
		}
		t.Trials = append(t.Trials, p)
		if p.passed {
			low = rate
			best = max(best, p.Offered)
		} else {
			high = rate
		}
		rate = (low + high) / 2
	}
	return best, nil
}

// limitOf blames the relay only if it alone lost frames, at the lowest rate above the result at which any were lost.
func (m *Meter) limitOf(t *Throughput) Limit {
	var lowest *Point
	for i, p := range t.Trials {
		if !p.passed && p.Offered >= shortOf*t.Rate && (lowest == nil || p.Offered < lowest.Offered) {
			lowest = &t.Trials[i]
		}
	}
	switch {
	case lowest != nil && !lowest.TesterMissed:
		return Relay
	case lowest == nil && m.LineRate > 0 && t.Rate >= shortOf*m.LineRate:
		return Line
	}
	return Tester
}

// Loss lowers the rate by tenths of the ceiling, until two trials in a row lose nothing (RFC 2544, 26.3).
func (m *Meter) Loss(ceiling float64) (points []Point, err error) {
	clean := 0
	for tenths := 10; tenths > 0 && clean < 2 && ceiling > 0; tenths-- {
		p, err := m.try(ceiling*float64(tenths)/10, m.LossTrial)
		if err != nil {
			return points, err
		}
		points = append(points, p)
		clean++
		if p.Loss > 0 {
			clean = 0
		}
	}
	return points, nil
}

// A Latency is in microseconds. Each figure is the median of its repeats (RFC 8219, 7.2 and 7.3.1).
type Latency struct {
	Rate      float64 `json:"rate"`
	Typical   float64 `json:"typical_us"`    // the median
	WorstCase float64 `json:"worst_case_us"` // the 99.9th percentile
	Variation float64 `json:"variation_us"`  // that, less the least
	Frames    int     `json:"frames"`        // that were timed, in all
}

// Latency times frames at a rate. It returns nil if none came back.
func (m *Meter) Latency(rate float64) (*Latency, error) {
	l := &Latency{Rate: rate}
	var typical, worst, variation []float64
	for range m.Repeats {
		r, err := m.Run(rate, m.LatencyTrial, true)
		if err != nil {
			return nil, err
		}
		if len(r.Latencies) == 0 {
			continue
		}
		at := func(share float64) float64 {
			return r.Latencies[int(share*float64(len(r.Latencies)-1))].Seconds() * 1e6
		}
		typical = append(typical, at(0.5))
		worst = append(worst, at(0.999))
		variation = append(variation, at(0.999)-at(0))
		l.Frames += len(r.Latencies)
	}
	if l.Frames == 0 {
		return nil, nil
	}
	l.Typical = timing.Median(typical)
	l.WorstCase = timing.Median(worst)
	l.Variation = timing.Median(variation)
	return l, nil
}

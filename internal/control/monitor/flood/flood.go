// Package flood tells from the workers' reports which subscribers stay far over their rates, and with what.
package flood

import (
	"cmp"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A flood starts once three times the rate has come in each of three rounds, which TCP never sends. It ends after ten
// rounds in which less than twice the rate came. A round is about a second.
const (
	startsOver, startsAfter = 2, 3
	lastsOver, endsAfter    = 1, 10

	// A relay's part counts in the fleet's sum once a quarter more than the rate has come in two rounds, which is more
	// than TCP sends for long.
	sharedOver, sharedAfter = 0.25, 2

	mostSuspects = 10_000
	keptSamples  = 64
)

// A suspect is one direction of a subscriber who has had packets dropped.
type suspect struct {
	packets, bytes uint64        // in this round
	excess         time.Duration // the same, as time at its rate
	samples        []relay.PolicedSample
	sampled        int

	over, calm, pressed int        // rounds in a row
	flood               *api.Flood // nil unless it is one
}

// A Watch is not safe for concurrent use. The zero Watch has seen nothing.
type Watch struct{ suspects map[uint64]*suspect }

// Add takes in some reports.
func (w *Watch) Add(reports []relay.PolicedReport) {
	if w.suspects == nil {
		w.suspects = map[uint64]*suspect{}
	}
	for i := range reports {
		r := &reports[i]
		s := w.suspects[r.Key]
		if s == nil && len(w.suspects) == mostSuspects {
			continue
		}
		if s == nil {
			s = &suspect{}
			w.suspects[r.Key] = s
		}
		s.packets += r.Packets
		s.bytes += r.Bytes
		s.excess += r.Duration
		if r.Sample.Side != pktio.Nowhere && (s.pressed > 0 || s.flood != nil) {
			s.keep(&r.Sample)
		}
	}
}

func (s *suspect) keep(sample *relay.PolicedSample) {
	if len(s.samples) < keptSamples {
		s.samples = append(s.samples, *sample)
	}
	s.samples[s.sampled%keptSamples] = *sample
	s.sampled++
}

// A Part is what came at some relays for one suspect, in their last round.
type Part struct {
	Rates   float64   `json:"rates"` // as a multiple of its rate
	Dropped api.Speed `json:"dropped"`
}

// Add adds another relay's part.
func (p Part) Add(more Part) Part {
	return Part{p.Rates + more.Rates, p.Dropped.Add(more.Dropped)}
}

// Parts are by the suspects' keys, which are the same at every relay, and name nobody.
type Parts map[uint64]Part

// A Round is how things stand after one.
type Round struct {
	Floods, Started, Ended []api.Flood
	Parts                  Parts // this relay's, for the others; nil if it has none
}

// EndRound judges what was added during a round of some length, together with what came at the other relays.
// The floods come with the largest first.
func (w *Watch) EndRound(length time.Duration, now time.Time, t *rules.Table, elsewhere Parts) (round Round) {
	round.Floods = []api.Flood{}
	for key, s := range w.suspects {
		before := s.flood
		own := s.judge(length, now, t, elsewhere[key])
		if s.pressed >= sharedAfter {
			if round.Parts == nil {
				round.Parts = Parts{}
			}
			round.Parts[key] = own
		}
		switch {
		case s.flood != nil && before == nil:
			round.Started = append(round.Started, *s.flood)
		case s.flood == nil && before != nil:
			round.Ended = append(round.Ended, *before)
		}
		if s.flood != nil {
			round.Floods = append(round.Floods, *s.flood)
		} else if s.pressed == 0 {
			delete(w.suspects, key)
		}
	}
	slices.SortFunc(round.Floods, func(a, b api.Flood) int {
		return cmp.Or(cmp.Compare(b.Dropped.BitsPerSecond, a.Dropped.BitsPerSecond), a.Subscriber.Compare(b.Subscriber))
	})
	return round
}

// judge ends a suspect's round, and returns this relay's part in it.
func (s *suspect) judge(length time.Duration, now time.Time, t *rules.Table, elsewhere Part) (own Part) {
	excess := float64(s.excess) / float64(length)
	own = Part{1 + excess, api.Speed{
		PacketsPerSecond: float64(s.packets) / length.Seconds(),
		BitsPerSecond:    8 * float64(s.bytes) / length.Seconds(),
	}}
	sum := own
	s.over++
	s.calm++
	s.pressed++
	if excess < sharedOver {
		s.pressed = 0
	} else {
		sum = own.Add(elsewhere)
	}
	if sum.Rates < 1+startsOver {
		s.over = 0
	}
	if sum.Rates >= 1+lastsOver {
		s.calm = 0
	}
	switch {
	case s.calm >= endsAfter:
		s.flood = nil
	case s.flood != nil || s.over >= startsAfter:
		s.flood = s.describe(cmp.Or(s.flood, &api.Flood{Since: now}), sum.Dropped, t)
	}
	s.packets, s.bytes = 0, 0
	s.excess = 0
	return own
}

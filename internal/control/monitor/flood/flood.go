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

	mostSuspects = 10_000
	keptSamples  = 64
)

// A suspect is one direction of a subscriber who has had packets dropped.
type suspect struct {
	packets, bytes uint64        // in this round
	excess         time.Duration // the same, as time at its rate
	samples        []relay.PolicedSample
	sampled        int

	over, calm int        // rounds in a row
	flood      *api.Flood // nil unless it is one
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
		if r.Sample.Side != pktio.Nowhere && (s.over > 0 || s.flood != nil) {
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

// A Round is how things stand after one.
type Round struct{ Floods, Started, Ended []api.Flood }

// EndRound judges what was added during a round of some length. The floods come with the largest first.
func (w *Watch) EndRound(length time.Duration, now time.Time, t *rules.Table) (round Round) {
	round.Floods = []api.Flood{}
	for key, s := range w.suspects {
		before := s.flood
		s.judge(length, now, t)
		switch {
		case s.flood != nil && before == nil:
			round.Started = append(round.Started, *s.flood)
		case s.flood == nil && before != nil:
			round.Ended = append(round.Ended, *before)
		}
		if s.flood != nil {
			round.Floods = append(round.Floods, *s.flood)
		} else if s.over == 0 {
			delete(w.suspects, key)
		}
	}
	slices.SortFunc(round.Floods, func(a, b api.Flood) int {
		return cmp.Or(cmp.Compare(b.Dropped.BitsPerSecond, a.Dropped.BitsPerSecond), a.Subscriber.Compare(b.Subscriber))
	})
	return round
}

func (s *suspect) judge(length time.Duration, now time.Time, t *rules.Table) {
	excess := float64(s.excess) / float64(length)
	s.over++
	s.calm++
	if excess < startsOver {
		s.over = 0
	}
	if excess >= lastsOver {
		s.calm = 0
	}
	switch {
	case s.calm >= endsAfter:
		s.flood = nil
	case s.flood != nil || s.over >= startsAfter:
		s.flood = s.describe(cmp.Or(s.flood, &api.Flood{Since: now}), length, t)
	}
	s.packets, s.bytes = 0, 0
	s.excess = 0
}

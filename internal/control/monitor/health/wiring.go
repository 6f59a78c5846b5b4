package health

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"softwired/internal/api"
	"softwired/pktio"
)

// Wiring tells from the counters, over time, what seems wrong with the cables and the routes.
type Wiring struct {
	wrongSide   [pktio.Access + 1]uint64
	wrongSideAt [pktio.Access + 1]float64 // when each side last had one, in seconds of uptime
	forwarded   uint64
	worked      float64 // when anything was last forwarded
	silences    map[pool]silence
	spare       map[pool]silence // is filled next, so that an idle relay makes no garbage
}

// A pool is that of a rule, or of a domain that has none.
type pool struct {
	prefix netip.Prefix
	domain string
}

func (p pool) String() string {
	if p.prefix.IsValid() {
		return p.prefix.String()
	}
	return fmt.Sprintf("the pool of domain %q", p.domain)
}

// A silence is how the counters of a pool stood when anything last came down for it.
type silence struct {
	down, up uint64
	since    float64
}

// Look takes the status, about every second, and returns a warning if the sides look swapped.
func (w *Wiring) Look(s *api.Status) (warnings []string) {
	const lately = 30 // seconds
	if s.Forwarded != w.forwarded {
		w.forwarded, w.worked = s.Forwarded, s.UptimeSeconds
	}
	for side := pktio.Internet; side <= pktio.Access; side++ {
		if s.WrongSide[side] != w.wrongSide[side] {
			w.wrongSide[side] = s.WrongSide[side]
			w.wrongSideAt[side] = s.UptimeSeconds
		}
		// Two links on one switch hear each other's routers, and work.
		at := w.wrongSideAt[side]
		if at > 0 && s.UptimeSeconds-at < lately && (s.Forwarded == 0 || at-w.worked > 3) {
			warnings = append(warnings, fmt.Sprintf("the %s side gets frames that are meant for the other, "+
				"and nothing is forwarded: the cables or VLANs look swapped", side))
		}
	}
	return warnings
}

// OneWay takes the status, about every second, and returns a warning for each pool that gets no answers.
// heard has subscribers who have lately shown that they do get some, perhaps through another relay.
func (w *Wiring) OneWay(s *api.Status, heard []netip.Addr) (warnings []string) {
	const maxWarnings = 3
	const patience, trustedFor = 1.5, 60 // seconds
	slices.SortFunc(heard, netip.Addr.Compare)
	isHeard := func(p netip.Prefix) bool {
		at, _ := slices.BinarySearchFunc(heard, p.Addr(), netip.Addr.Compare)
		return at < len(heard) && p.Contains(heard[at])
	}
	silences := w.spare
	if silences == nil {
		silences = map[pool]silence{}
	}
	clear(silences)
	look := func(pool pool, down, up api.Traffic, isAnswered bool) {
		was, known := w.silences[pool]
		// Answers that this relay has just carried itself say nothing of another.
		isRecent := math.Abs(s.UptimeSeconds-was.since) <= patience
		wasCarriedHere := down.Packets != was.down || down.Packets > 0 && isRecent
		switch {
		case isAnswered && !wasCarriedHere:
			was = silence{down.Packets, up.Packets, s.UptimeSeconds + trustedFor}
		case !known && down.Packets > 0, down.Packets != was.down, up.Packets <= was.up, s.UptimeSeconds < was.since:
			was = silence{down.Packets, up.Packets, max(s.UptimeSeconds, was.since)}
		case !known:
			was.since = s.UptimeSeconds
		}
		enough := uint64(5)
		if down.Packets > 0 {
			enough = 1000 // it has worked, and some traffic is never answered
		}
		silences[pool] = was
		if up.Packets-was.up >= enough && s.UptimeSeconds-was.since > patience && len(warnings) < maxWarnings {
			warnings = append(warnings, fmt.Sprintf("traffic goes up from %s and nothing comes back: unless another "+
				"relay carries the answers, the route to it from the internet is missing", pool.String()))
		}
	}
	for i, r := range s.Rules {
		if i == 0 || r.Prefix != s.Rules[i-1].Prefix { // rules may share an address
			look(pool{prefix: r.Prefix}, r.Down, r.Up, isHeard(r.Prefix))
		}
	}
	for _, d := range s.Domains {
		if d.Rules == 0 {
			look(pool{domain: d.Name}, d.Down, d.Up, len(heard) > 0)
		}
	}
	w.spare = w.silences
	w.silences = silences
	return warnings
}

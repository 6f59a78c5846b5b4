package workers

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/sys/wait"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/capture/explain"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// Watch counts a subscriber's packets for a while, and then reads its drops from the flight recorders.
func (p *Pool) Watch(ctx context.Context, w api.Watch) (seen api.Sighting, err error) {
	if w.Period > 0 {
		if err := p.tally(ctx, &w, &seen); err != nil {
			return seen, err
		}
	}
	records, err := p.readDrops(&w)
	if err != nil {
		return seen, api.Errorf(api.Unavailable, "%v; see status", err)
	}
	for _, alike := range groupAlike(records) {
		drop := p.describeDrops(alike)
		if alike[0].Class == relay.ToAddress {
			seen.AddressDrops = append(seen.AddressDrops, drop)
		} else {
			seen.Drops = append(seen.Drops, drop)
		}
	}
	return seen, nil
}

func (p *Pool) tally(ctx context.Context, w *api.Watch, seen *api.Sighting) error {
	defer p.tallies.Add(-1)
	if p.tallies.Add(1) > relay.MaxTallies {
		return api.Errorf(api.Unavailable, "%d subscribers are being watched, which is the most; try again in a moment",
			relay.MaxTallies)
	}
	tallies := make([]*relay.Tally, len(p.workers))
	for i := range tallies {
		tallies[i] = relay.NewTally(w.Access)
	}
	errStart := p.each(func(i int, e *relay.Engine) { e.Tally(tallies[i], true) })
	isWhole := wait.Sleep(ctx, w.Period)
	errStop := p.each(func(i int, e *relay.Engine) { e.Tally(tallies[i], false) })
	if err := cmp.Or(errStart, errStop); err != nil {
		return api.Errorf(api.Unavailable, "%v; see status", err)
	}
	if !isWhole {
		return api.Errorf(api.Unavailable, "the watch was cut short; try again")
	}
	seen.Ports = make([]byte, len(relay.Tally{}.Ports))
	for _, t := range tallies {
		seen.Arrived += t.Arrived
		seen.Up += t.Up
		seen.Down += t.Down
		for i, bits := range &t.Ports {
			seen.Ports[i] |= bits
		}
	}
	return nil
}

// A record is one of a flight recorder's, with the name of its last drop's filter.
type record struct {
	relay.DropRecord
	filter string
}

func (p *Pool) readDrops(w *api.Watch) (all []record, err error) {
	const atOnce = 256 // which holds up a worker for a few microseconds
	prefixes := slices.DeleteFunc([]netip.Prefix{w.Home, w.Address}, func(p netip.Prefix) bool { return !p.IsValid() })
	read := make([]relay.DropRecord, 0, atOnce)
	var filters [atOnce]string
	for _, worker := range p.workers {
		for places := range slices.Chunk(worker.FindDrops(prefixes...), atOnce) {
			err := worker.Do(func(e *relay.Engine) {
				read = e.ReadDrops(read[:0], places)
				for i := range read {
					filters[i] = e.FilterName(read[i].Drops[0].Filter, read[i].Drops[0].At)
				}
			})
			if err != nil {
				return nil, err
			}
			for i := range read {
				all = append(all, record{read[i], filters[i]})
			}
		}
	}
	p.ReadTable(func(t *rules.Table) {
		all = slices.DeleteFunc(all, func(r record) bool { return !isOf(t, w, &r.DropRecord) })
	})
	return all, nil
}

// isOf reports whether a record is about the subscriber that is being watched.
func isOf(t *rules.Table, w *api.Watch, r *relay.DropRecord) bool {
	owner := r.Address.IP()
	if r.Class == relay.ToAddress {
		return w.Address.Contains(owner)
	}
	if w.Access.Contains(owner) {
		return true
	}
	// A home router that has the wrong address for its end of the tunnel still has the right one inside.
	inner := &r.Drops[0].Flows[1]
	if !w.Home.Contains(owner) || !inner.IsValid() || !w.Address.Contains(inner.Src.IP()) {
		return false
	}
	others, _ := t.Delegation(netip.PrefixFrom(owner, owner.BitLen()))
	return len(others) == 0
}

// groupAlike gathers the records that have one reason and direction. Within each group, the newest comes first.
func groupAlike(records []record) (groups [][]record) {
	slices.SortFunc(records, func(a, b record) int { return cmp.Compare(b.Drops[0].At, a.Drops[0].At) })
	for _, r := range records {
		at := slices.IndexFunc(groups, func(g []record) bool {
			isSameKind := (g[0].Class == relay.ToAddress) == (r.Class == relay.ToAddress)
			return g[0].Verdict == r.Verdict && g[0].From() == r.From() && isSameKind
		})
		if at < 0 {
			at = len(groups)
			groups = append(groups, nil)
		}
		groups[at] = append(groups[at], r)
	}
	return groups
}

func (p *Pool) describeDrops(alike []record) api.Drop {
	timeOf := func(at time.Duration) time.Time {
		return time.Now().Add(at - lcore.Now()).UTC().Truncate(time.Millisecond)
	}
	newest := &alike[0]
	drop := api.Drop{
		Time: timeOf(newest.Drops[0].At), Reason: newest.Verdict.String(), Direction: api.Down, Filter: newest.filter,
	}
	if newest.From() == pktio.Access {
		drop.Direction = api.Up
	}
	since := newest.Since
	var events []relay.Event
	for i := range alike {
		r := &alike[i]
		drop.Count += r.Count
		since = min(since, r.Since)
		for _, d := range r.Drops {
			if d.Flows[0].IsValid() && len(events) < len(r.Drops) {
				drop.Headers = append(drop.Headers, describe.Flows(&d.Flows))
				events = append(events, relay.Event{
					From: r.From(), Verdict: drop.Reason,
					Packet: relay.EndsOf(&d.Flows[0]), Carried: relay.EndsOf(&d.Flows[1]),
				})
			}
		}
	}
	drop.Since = timeOf(since)
	p.ReadTable(func(t *rules.Table) {
		drop.Why = new(explain.Explainer).Why(t, &events[0], events[1:]...)
		drop.ForNobody = explain.IsForNobody(t, &events[0])
	})
	return drop
}

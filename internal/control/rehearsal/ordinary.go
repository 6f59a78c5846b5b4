package rehearsal

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"softwired/internal/config"
	"softwired/internal/control/snapshot"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/rules"
)

// A Unit is a rule, or with the number 0, the subscribers of a domain who have none.
type Unit struct{ Domain, Rule int }

// A Silence is a unit that passed ordinary traffic, and would pass none.
type Silence struct {
	Unit
	Why     string
	Example netip.Addr // a subscriber, on the access network
}

// MaxSilences is how many are looked for. One is enough to refuse a change.
const MaxSilences = 100

// Silences tries ordinary TCP and UDP, both ways, for each unit of the old snapshot that is not to be skipped.
// The frames are those that routers send on some links.
func (r *Rehearsal) Silences(after *snapshot.Snapshot, links []config.Link, skip map[Unit]bool) (found []Silence) {
	r.after.use(after)
	t := trial{Rehearsal: r, links: links, random: rand.New(rand.NewPCG(1, 1))}
	for unit, pick := range t.units {
		if skip[unit] {
			continue
		}
		if s := t.try(unit, pick); s.Why != "" {
			found = append(found, s)
		}
		if len(found) == MaxSilences {
			break
		}
	}
	return found
}

type trial struct {
	*Rehearsal
	links  []config.Link
	random *rand.Rand
}

// A picker returns the address and port of some subscriber of a unit.
type picker func() netip.AddrPort

func (t *trial) anyOf(p netip.Prefix, ports rules.PortSet) netip.AddrPort {
	const firstEphemeral = 32768
	port := ports.Fold(firstEphemeral + t.random.IntN(1<<16-firstEphemeral))
	return netip.AddrPortFrom(traffic.Within(p, t.random), uint16(port))
}

var (
	anyIPv4 = netip.MustParsePrefix("0.0.0.0/0")
	anyIPv6 = netip.MustParsePrefix("2000::/3")
)

func (t *trial) units(yield func(Unit, picker) bool) {
	bound := t.someBindings()
	for i, summary := range t.before.Config.Summaries {
		for n, rule := range summary.Rules {
			if !yield(Unit{i, n + 1}, func() netip.AddrPort { return t.anyOf(rule.Inner, rule.Ports) }) {
				return
			}
		}
		d := &t.before.Config.Domains[i]
		pick := func() netip.AddrPort { return t.anyOf(anyIPv4, rules.PortSet{}) }
		if len(bound[i]) > 0 {
			pick = func() netip.AddrPort {
				b := &bound[i][t.random.IntN(len(bound[i]))]
				return t.anyOf(netip.PrefixFrom(netip.AddrFrom4(b.IPv4), 32), d.PortsOf(b))
			}
		}
		hasOthers := len(bound[i]) > 0 || d.Mode == rules.SIIT && len(d.Rules) == 0
		if hasOthers && !yield(Unit{i, 0}, pick) {
			return
		}
	}
}

// someBindings returns a few of each domain's, from all over it. It leaves out those that the change takes away,
// which are counted elsewhere.
func (t *trial) someBindings() [][]rules.Binding {
	table := t.before.Table
	some := make([][]rules.Binding, len(table.Domains()))
	for b := range table.Bindings(netip.IPv4Unspecified()) {
		isPicked := t.random.IntN(table.BindingCount(b.Domain)) < tries
		if isPicked && !rules.Harms(table, t.after.Table, &b.Binding) {
			some[b.Domain] = append(some[b.Domain], b.Binding)
		}
	}
	return some
}

// tries is how many flows of a unit must fail, so that a filter for some subscribers, hosts or ports is no silence.
const tries = 32

// try returns a Silence whose Why is empty if the new snapshot passes any flow, or the old one none.
func (t *trial) try(unit Unit, pick picker) (s Silence) {
	remotePorts := [...]uint16{443, 443, 80, 53, 8080, 3478, 22, 50000}
	for n := range tries {
		subscriber := pick()
		remote := anyIPv4
		if subscriber.Addr().Is6() {
			remote = anyIPv6
		}
		far := netip.AddrPortFrom(traffic.Within(remote, t.random), remotePorts[n%len(remotePorts)])
		flow, isServed := traffic.Between(t.before.Table, subscriber, far)
		if !isServed || !t.isOf(unit, subscriber) {
			continue
		}
		flow.TCP = n%2 == 0
		frames := t.framesOf(&flow)
		if t.after.passes(frames) {
			return Silence{}
		}
		if s.Why == "" && t.before.passes(frames) {
			s = Silence{unit, t.after.why(), flow.CE}
		}
	}
	return s
}

// isOf reports whether a subscriber is a unit's, and not that of a longer prefix.
func (t *trial) isOf(unit Unit, subscriber netip.AddrPort) bool {
	table := t.before.Table
	m := table.Find(rules.AddrFrom(subscriber.Addr()), int(subscriber.Port()))
	return unit == Unit{table.Paths()[m.Path].Domain, table.RuleNumber(m)}
}

// A frame is one that comes on a link.
type frame struct {
	side  pktio.Port
	bytes []byte
}

// framesOf returns a flow's frame from each side, as the router on any link of that side sends it.
func (t *trial) framesOf(flow *traffic.Flow) [2]frame {
	framed := func(side pktio.Port, packet []byte) frame {
		l := &t.links[t.random.IntN(len(t.links))]
		for l.Carries&side == 0 {
			l = &t.links[t.random.IntN(len(t.links))]
		}
		return frame{side, craft.Link{Dst: l.MAC, VLAN: l.VLAN}.Frame(packet)}
	}
	payload := []byte("ordinary")
	down := framed(pktio.Internet, flow.FromInternet(payload))
	return [2]frame{down, framed(pktio.Access, flow.FromSubscriber(payload))}
}

func (s *stage) passes(frames [2]frame) bool {
	for _, f := range frames {
		if !s.forwards(s.LinksOf(f.side), f.bytes) {
			return false
		}
	}
	return true
}

// Subscribers says how many a unit has room for.
func (u Unit) Subscribers(s *snapshot.Snapshot) string {
	switch {
	case u.Rule > 0:
		return fmt.Sprint(s.Config.Summaries[u.Domain].Rules[u.Rule-1].Subscribers(), " subscribers")
	case s.Config.Domains[u.Domain].Mode.HasBindings():
		return fmt.Sprint(s.Table.BindingCount(u.Domain), " subscribers")
	}
	return "subscribers"
}

package monitor

import (
	"cmp"
	"net"
	"path/filepath"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/monitor/flood"
	"softwired/internal/control/snapshot"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// Status returns the counters as they are now, and their rates over the last second or two.
func (m *Monitor) Status() api.Status {
	s := m.Figures()
	s.Blocks = m.Overrides.Active(api.Block)
	return s
}

// Figures is Status without the list of blocks.
func (m *Monitor) Figures() api.Status {
	before := &m.recent.Load().older
	s := m.totals()
	addRates(&s, before)
	s.Version = m.Version
	s.Ports = m.ports()
	s.Reloads = m.Changes.Reloads()
	s.Limits = m.Overrides.Count(api.Limit)
	s.Floods = flood.Summarize(m.Floods())
	s.PortUsage = m.Workers.LastPortUsage()
	s.Buffers.InUse, s.Buffers.Total = m.Devices.Buffers()

	h := m.health(s.Ports)
	s.Healthy = h.Healthy
	s.Draining = h.Draining
	s.Problems = h.Problems
	s.Warnings = h.Warnings
	s.Faults = h.Faults
	s.Config, _ = filepath.Abs(m.Snapshots.State().Config.Path)
	s.Pools = m.Pools()
	s.DHCP = m.DHCP.Counts()
	s.Fingerprint = m.Snapshots.State().Fingerprint
	s.DrainHeld = m.Drain.IsHeld()
	c := m.Bindings.Replica.Status()
	if m.Bindings.Replica != nil {
		s.Cluster = &api.Cluster{Connected: c.Outage == "", Problem: c.Outage}
		if !c.IsPassedOver {
			s.Cluster.Revision = c.Revision
		}
	}
	if s.Cluster != nil && m.Fleet != nil {
		m.Fleet.Describe(s.Cluster)
	}
	return s
}

// Recent returns the last sample of the counters, and the health at the last Check. It disturbs no worker.
func (m *Monitor) Recent() api.Status {
	s := m.recent.Load().newer
	h := m.checked.Load()
	s.Version = m.Version
	s.Healthy = h.Healthy
	s.Draining = m.Drain.IsOn()
	s.Problems = h.Problems
	s.Warnings = h.Warnings
	return s
}

// Overview returns the relay's health, its floods and its last hour. It disturbs no worker.
func (m *Monitor) Overview() api.RelayOverview {
	s := m.Recent()
	return api.RelayOverview{
		Version: s.Version, Load: s.Load(), Floods: flood.Summarize(m.Floods()).Worst, Pools: m.Pools(),
		Health: api.Health{Healthy: s.Healthy, Draining: s.Draining, Problems: s.Problems, Warnings: s.Warnings},
		Hour:   m.hour.read(time.Since(m.Started).Seconds()),
	}
}

// LinkLoad returns the share of their speed that the links of the fuller side send at. It is 0 if that is not known.
func (m *Monitor) LinkLoad() (load float64) {
	var sent, speed [pktio.Access + 1]float64
	for _, d := range m.recent.Load().newer.Domains {
		sent[pktio.Access] += d.Down.BitsPerSecond
		sent[pktio.Internet] += d.Up.BitsPerSecond
	}
	states := m.Devices.States()
	for side := pktio.Internet; side <= pktio.Access; side++ {
		for _, l := range m.Snapshots.State().Links {
			if state := states[m.Devices.Of(&l)]; state.Up && l.Carries&side != 0 {
				speed[side] += 1e6 * float64(state.Mbps)
			}
		}
		if speed[side] > 0 {
			load = max(load, sent[side]/speed[side])
		}
	}
	return load
}

// addRates fills in the rates of s, from an earlier status.
func addRates(s, before *api.Status) {
	seconds := s.UptimeSeconds - before.UptimeSeconds
	rate := func(now, then uint64) float64 { return float64(max(now, then)-then) / seconds }
	fill := func(now *api.Traffic, then api.Traffic) {
		now.PacketsPerSecond = rate(now.Packets, then.Packets)
		now.BitsPerSecond = 8 * rate(now.Bytes, then.Bytes)
	}
	s.Rates = api.Rates{
		Received:  rate(s.Received, before.Received),
		Forwarded: rate(s.Forwarded, before.Forwarded),
		Dropped:   rate(s.TotalDropped(), before.TotalDropped()),
	}
	for i := range s.Workers {
		s.Workers[i].Load = min((s.Workers[i].BusySeconds-before.Workers[i].BusySeconds)/seconds, 1)
	}
	earlier := byName(before.Domains, func(d *api.Domain) string { return d.Name })
	for i := range s.Domains {
		d := &s.Domains[i]
		then := earlier(i, d.Name)
		fill(&d.Down, then.Down)
		fill(&d.Up, then.Up)
	}
	for i, r := range s.Rules {
		if i < len(before.Rules) && before.Rules[i].Prefix == r.Prefix { // or else a reload has just moved it
			fill(&s.Rules[i].Down, before.Rules[i].Down)
			fill(&s.Rules[i].Up, before.Rules[i].Up)
		}
	}
}

// totals returns the part of the status that comes from the workers.
func (m *Monitor) totals() api.Status {
	sum, each := m.Workers.Read()
	s := api.Status{
		UptimeSeconds: time.Since(m.Started).Seconds(),
		Workers:       each,
		Received:      sum.Received,
		Forwarded:     sum.Forwarded,
		Consumed:      sum.Consumed,
		Held:          sum.Held,
		Dropped:       byReason(sum.Dropped, 0),
		Fragments:     api.Usage{InUse: sum.Datagrams, Total: sum.MaxDatagrams},
		Rules:         make([]api.Rule, 0, len(sum.Rules)),
		Filters:       []api.Filter{},
		WrongSide:     sum.WrongSide,
	}
	m.Snapshots.Read(func(now *snapshot.Snapshot) {
		s.Generation = now.Generation
		s.Domains = domainsOf(now.Table, sum.Domains)
	})
	for _, r := range sum.Rules {
		s.Rules = append(s.Rules, api.Rule{
			Domain: r.Domain, Rule: r.Number, Prefix: r.Prefix,
			Down: traffic(r.Down), Up: traffic(r.Up), Dropped: r.Dropped,
		})
	}
	for _, f := range sum.Filters {
		s.Filters = append(s.Filters, api.Filter{Name: f.Name, Packets: f.Packets, Bytes: f.Bytes, Dropped: f.Dropped})
	}
	return s
}

// byName returns what finds an item of a list, or the zero one. It makes an index only once an item is not where it is
// expected, which takes a reload.
func byName[T any](list []T, nameOf func(*T) string) func(expected int, name string) *T {
	var index map[string]*T
	return func(expected int, name string) *T {
		if expected < len(list) && nameOf(&list[expected]) == name {
			return &list[expected]
		}
		if index == nil {
			index = map[string]*T{}
			for i := range list {
				index[nameOf(&list[i])] = &list[i]
			}
		}
		return cmp.Or(index[name], new(T))
	}
}

func domainsOf(table *rules.Table, counters []relay.DomainCounters) (all []api.Domain) {
	countersOf := byName(counters, func(c *relay.DomainCounters) string { return c.Name })
	all = slices.Grow(all, len(table.Domains()))
	for i := range table.Domains() {
		domain := &table.Domains()[i]
		c := countersOf(i, domain.Name)
		all = append(all, api.Domain{
			Name:     domain.Name,
			Mode:     string(domain.Mode),
			Rules:    len(domain.Rules),
			Bindings: table.BindingCount(i),
			Down:     traffic(c.Down),
			Up:       traffic(c.Up),
			Dropped:  byReason(c.Dropped, 1),
		})
	}
	return all
}

func traffic(t relay.Traffic) api.Traffic { return api.Traffic{Packets: t.Packets, Bytes: t.Bytes} }

var (
	reasons = relay.DropReasons()
	noDrops = map[string]uint64{} // which nobody changes
)

// byReason names the counts of drops that are at least so high.
func byReason(counts []uint64, least uint64) map[string]uint64 {
	if !slices.ContainsFunc(counts, func(n uint64) bool { return n >= least }) {
		return noDrops
	}
	named := map[string]uint64{}
	for i, n := range counts {
		if n >= least {
			named[reasons[i]] = n
		}
	}
	return named
}

func (m *Monitor) ports() (all []api.Port) {
	running := m.Snapshots.State()
	states := m.Devices.States()
	details := m.Devices.Details()
	for _, l := range running.Links {
		state := states[m.Devices.Of(&l)]
		more := details[m.Devices.Of(&l)]
		port := api.Port{
			Name: l.Name, Device: l.Device(), MAC: macText(l.MAC), VLAN: l.VLAN, Bond: string(l.Bond),
			Driver: state.Driver, Up: state.Up, Mbps: state.Mbps,
			Missed: state.Missed, NoBuffer: state.NoBuffer, RxErrors: state.RxErrors, TxErrors: state.TxErrors,
			Problem: more.Problem, DriverStats: more.Stats,
			Gateways: []api.Gateway{}, Members: []api.Member{},
		}
		for side := pktio.Internet; side <= pktio.Access; side++ {
			if l.Carries&side != 0 {
				port.Carries = append(port.Carries, side.String())
			}
		}
		for _, member := range more.Members {
			port.Members = append(port.Members, api.Member(member))
		}
		for _, g := range running.Setup.Gateways(l.Number, lcore.Now()) {
			address, _ := g.Address.MarshalText() // empty if it is unset
			port.Gateways = append(port.Gateways, api.Gateway{
				Address: string(address), MAC: macText(g.MAC), Alive: g.Alive,
			})
		}
		all = append(all, port)
	}
	return all
}

func macText(mac [6]byte) string {
	if mac == [6]byte{} {
		return ""
	}
	return net.HardwareAddr(mac[:]).String()
}

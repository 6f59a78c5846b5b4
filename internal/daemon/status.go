//go:build linux && cgo

package daemon

import (
	"net"
	"time"

	"softwired/internal/mgmt"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/relay"
)

// Status returns the counters as they are now, and their rates since the older of the monitor's samples.
func (d *daemon) Status() mgmt.Status {
	before := &d.monitor.samples.Load()[0]
	s := d.totals()
	s.Version, s.Ports, s.Reloads, s.Blocks = d.version, d.ports(), *d.reloads.Load(), d.Blocks()
	health := d.health(s.Ports)
	s.Healthy, s.Draining, s.Problems, s.Warnings = health.Healthy, health.Draining, health.Problems, health.Warnings
	s.Buffers.InUse, s.Buffers.Total = d.dpdk.Buffers()
	if standing := d.bindings.Standing(); standing.Clustered {
		s.Cluster = &mgmt.Cluster{Connected: standing.Outage == "", Problem: standing.Outage, Revision: standing.Revision}
	}

	seconds := s.UptimeSeconds - before.UptimeSeconds
	rate := func(now, then uint64) float64 { return float64(max(now, then)-then) / seconds }
	s.Rates = mgmt.Rates{
		Received: rate(s.Received, before.Received), Forwarded: rate(s.Forwarded, before.Forwarded),
		Dropped: rate(s.TotalDropped(), before.TotalDropped()),
	}
	for i := range s.Workers {
		s.Workers[i].Load = min((s.Workers[i].BusySeconds-before.Workers[i].BusySeconds)/seconds, 1)
	}
	earlier := map[string]mgmt.Domain{}
	for _, domain := range before.Domains {
		earlier[domain.Name] = domain
	}
	fill := func(now *mgmt.Traffic, then mgmt.Traffic) {
		now.PacketsPerSecond, now.BitsPerSecond = rate(now.Packets, then.Packets), 8*rate(now.Bytes, then.Bytes)
	}
	for i, domain := range s.Domains {
		fill(&s.Domains[i].Down, earlier[domain.Name].Down)
		fill(&s.Domains[i].Up, earlier[domain.Name].Up)
	}
	for i, r := range s.Rules {
		if i < len(before.Rules) && before.Rules[i].Prefix == r.Prefix { // or else a reload has just moved it
			fill(&s.Rules[i].Down, before.Rules[i].Down)
			fill(&s.Rules[i].Up, before.Rules[i].Up)
		}
	}
	return s
}

// totals returns the part of the status that comes from the workers.
func (d *daemon) totals() mgmt.Status {
	g := d.current.Load()
	var sum relay.Counters
	s := mgmt.Status{Generation: g.number}
	for _, w := range d.workers {
		s.Workers = append(s.Workers, w.addTo(&sum))
	}
	s.UptimeSeconds = time.Since(d.started).Seconds()
	s.Received, s.Forwarded, s.Consumed, s.Held = sum.Received, sum.Forwarded, sum.Consumed, sum.Held
	s.Dropped, s.Fragments = byReason(sum.Dropped, 0), mgmt.Usage{InUse: sum.Datagrams, Total: sum.MaxDatagrams}

	counted := map[string]relay.DomainCounters{}
	for _, c := range sum.Domains {
		counted[c.Name] = c
	}
	for i, domain := range g.table.Domains() {
		c := counted[domain.Name]
		s.Domains = append(s.Domains, mgmt.Domain{
			Name: domain.Name, Mode: string(domain.Mode), Rules: len(domain.Rules), Bindings: g.table.BindingCount(i),
			Down: traffic(c.Down), Up: traffic(c.Up),
			Dropped: byReason(c.Dropped, 1),
		})
	}
	s.Rules, s.Filters, s.Strays = []mgmt.Rule{}, []mgmt.Filter{}, sum.Strays
	for _, r := range sum.Rules {
		s.Rules = append(s.Rules, mgmt.Rule{Domain: r.Domain, Rule: r.Number, Prefix: r.Prefix, Down: traffic(r.Down), Up: traffic(r.Up), Dropped: r.Dropped})
	}
	for _, f := range sum.Filters {
		s.Filters = append(s.Filters, mgmt.Filter{Name: f.Name, Packets: f.Packets, Bytes: f.Bytes, Dropped: f.Dropped})
	}
	return s
}

func traffic(t relay.Traffic) mgmt.Traffic { return mgmt.Traffic{Packets: t.Packets, Bytes: t.Bytes} }

// addTo adds in the worker's counters, or if it is stuck, the last ones that it gave.
func (w *worker) addTo(sum *relay.Counters) mgmt.Worker {
	w.reading.Lock()
	defer w.reading.Unlock()
	stuck := w.stuck.Load() || w.Read(&w.stats) != nil
	sum.Add(&w.stats.Counters)
	return mgmt.Worker{
		Lcore: w.core, Stuck: stuck, Received: w.stats.Received,
		BusySeconds: w.stats.Busy.Seconds(), LongestGapSeconds: w.stats.LongestGap.Seconds(), Pauses: w.stats.Pauses,
		OverloadedSeconds: w.stats.Overloaded.Seconds(),
	}
}

var reasons = relay.DropReasons()

func byReason(counts []uint64, least uint64) map[string]uint64 {
	named := map[string]uint64{}
	for i, n := range counts {
		if n >= least {
			named[reasons[i]] = n
		}
	}
	return named
}

func (d *daemon) ports() (all []mgmt.Port) {
	g, states, details := d.current.Load(), d.dpdk.States(), d.dpdk.Details()
	for _, l := range g.links {
		state, more := states[d.deviceOf(&l)], details[d.deviceOf(&l)]
		port := mgmt.Port{
			Name: l.Name, Device: l.Device(), Driver: state.Driver, MAC: macText(l.MAC), VLAN: l.VLAN, Up: state.Up, Mbps: state.Mbps,
			Missed: state.Missed, NoBuffer: state.NoBuffer, RxErrors: state.RxErrors, TxErrors: state.TxErrors, Gateways: []mgmt.Gateway{},
			Bond: string(l.Bond), Members: []mgmt.Member{}, Problem: more.Problem, DriverStats: more.Stats,
		}
		for side := pktio.Internet; side <= pktio.Access; side++ {
			if l.Carries&side != 0 {
				port.Carries = append(port.Carries, side.String())
			}
		}
		for _, m := range more.Members {
			port.Members = append(port.Members, mgmt.Member(m))
		}
		for _, gateway := range g.setup.LinkGateways(l.Number, lcore.Now()) {
			address, _ := gateway.Address.MarshalText() // empty if it is unset
			port.Gateways = append(port.Gateways, mgmt.Gateway{Address: string(address), MAC: macText(gateway.MAC), Alive: gateway.Alive})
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

package mgmt

import (
	"cmp"
	"slices"
	"strconv"

	"softwired/internal/api"
)

// restate makes the metrics from the status, so the two cannot disagree. That lacks its list of blocks.
func (m *metrics) restate(s *api.Status, blocks int) {
	m.gauge("build_info", "Always 1; the label has the version.", 1, "version", s.Version)
	m.gauge("healthy", "Whether each side has a way out, and every worker polls.", oneIf(s.Healthy))
	m.gauge("warnings", "Faults that the relay forwards in spite of; softwired status lists them.",
		float64(len(s.Warnings)))
	for _, kind := range api.FaultKinds {
		m.gauge("fault", "Whether there is a warning of this kind.", oneIf(slices.Contains(s.Faults, kind)),
			"kind", string(kind))
	}
	m.gauge("draining", "Whether routes are withdrawn for maintenance.", oneIf(s.Draining))
	m.gauge("table_generation", "The number of the table of rules and bindings that is in use.", float64(s.Generation))
	m.gauge("last_reload_failed", "Whether the latest reload was refused.", oneIf(s.Reloads.LastError != ""))
	m.gauge("cluster_away", "Whether the relay has a [cluster] and cannot follow it.",
		oneIf(s.Cluster != nil && !s.Cluster.Connected))
	m.counter("reloads_total", "Attempts to reload.", s.Reloads.Succeeded, "result", "succeeded")
	m.counter("reloads_total", "Attempts to reload.", s.Reloads.Failed, "result", "failed")

	m.counter("received_frames_total", "Frames received, on all links.", s.Received)
	m.counter("forwarded_frames_total", "Frames forwarded, in either direction.", s.Forwarded)
	m.counter("consumed_frames_total", "Frames that were for the relay itself.", s.Consumed)
	m.gauge("held_frames", "Fragments that wait for the rest of their datagram.", float64(s.Held))
	for reason, n := range s.Dropped {
		m.counter("dropped_frames_total", "Frames dropped, by reason.", n, "reason", reason)
	}
	m.gauge("mbufs_in_use", "Packet buffers out of their pools, those in receive rings included.",
		float64(s.Buffers.InUse))
	m.gauge("mbufs_capacity", "Packet buffers in all.", float64(s.Buffers.Total))
	m.gauge("fragment_datagrams_in_use", "Fragmented datagrams that are remembered.", float64(s.Fragments.InUse))
	m.gauge("fragment_datagrams_capacity", "Fragmented datagrams that can be remembered.", float64(s.Fragments.Total))

	for _, p := range s.Ports {
		m.port(&p)
	}
	for _, w := range s.Workers {
		lcore := strconv.Itoa(w.Lcore)
		m.counter("worker_received_frames_total", "Frames that one worker received.", w.Received, "lcore", lcore)
		m.counter("worker_handed_off_frames_total",
			"Fragments that one worker passed to another, which counts them as received.",
			w.HandedOff, "lcore", lcore)
		m.add("worker_busy_seconds_total", "Time that the worker spent on frames.",
			"counter", w.BusySeconds, "lcore", lcore)
		m.gauge("worker_longest_gap_seconds", "The longest time between two polls since the start.",
			w.LongestGapSeconds, "lcore", lcore)
		m.counter("worker_pauses_total", "Gaps between two polls that were longer than 300 microseconds.",
			w.Pauses, "lcore", lcore)
		m.add("worker_overloaded_seconds_total", "Time for which frames came faster than the worker took them.",
			"counter", w.OverloadedSeconds, "lcore", lcore)
		m.gauge("worker_stuck", "Whether the worker has stopped polling.", oneIf(w.Stuck), "lcore", lcore)
	}
	for _, d := range s.Domains {
		m.domain(&d)
	}
	for _, r := range s.Rules {
		m.rule(&r)
	}
	for _, f := range s.Filters {
		m.counter("filter_matched_frames_total", "Frames that the filter was the first to match.",
			f.Packets, "filter", f.Name)
		m.counter("filter_matched_bytes_total",
			"Bytes of the packets that the filter matched, as the internet sees them.",
			f.Bytes, "filter", f.Name)
		m.counter("filter_dropped_frames_total", "Frames that the filter dropped.", f.Dropped, "filter", f.Name)
	}
	m.leases(s)
	m.fleet(s)
	m.gauge("blocked_subscribers", "Subscribers who are blocked.", float64(blocks))
	m.subscribers(s)
}

func (m *metrics) subscribers(s *api.Status) {
	m.gauge("limited_subscribers", "Subscribers who have a rate of their own.", float64(s.Limits))
	for _, c := range s.Floods.Counts {
		m.gauge("flooded_subscribers", "Subscribers who stay far over their rate, by what the flood is mostly made of.",
			float64(c.Count), "direction", c.Direction, "protocol", c.Protocol)
	}
	m.gauge("port_usage_timestamp_seconds", "When the last count of subscribers' ports ended, or 0.",
		float64(max(s.PortUsage.Ended.Unix(), 0)))
	for _, h := range s.PortUsage.Domains {
		m.histogram("port_usage_ratio",
			"The subscribers who sent anything during the last count, by the share of their ports that they used.",
			&h)
		m.gauge("first_range_only_subscribers", "Subscribers who used only their first range of ports in that count.",
			float64(h.FirstRangeOnly), "domain", h.Domain)
	}
}

func (m *metrics) fleet(s *api.Status) {
	m.gauge("config_info", "Always 1; the label has the fingerprint of the config.", 1, "fingerprint", s.Fingerprint)
	cluster := cmp.Or(s.Cluster, &api.Cluster{})
	m.gauge("shared_config_revision", "The revision of the fleet's config that the relay runs, or 0.",
		float64(cluster.ConfigRevision))
	for state, count := range map[string]int{
		"serving": cluster.Relays.Serving, "drained": cluster.Relays.Drained,
		"unhealthy": cluster.Relays.Unhealthy, "silent": cluster.Relays.Silent,
	} {
		m.gauge("fleet_relays", "Relays of the cluster, as this one sees them.", float64(count), "state", state)
	}
}

func (m *metrics) leases(s *api.Status) {
	for kind, n := range map[string]uint64{
		"request": s.DHCP.Requests, "offer": s.DHCP.Offers, "ack": s.DHCP.Acks, "nak": s.DHCP.Naks,
		"decline": s.DHCP.Declines,
	} {
		m.counter("dhcp_messages_total", "DHCP messages. A request is any that came from a client.", n, "type", kind)
	}
	m.counter("dhcp_dropped_total", "DHCP requests and replies that were dropped; the log says why.", s.DHCP.Dropped)
	for _, p := range s.Pools {
		m.gauge("pool_capacity", "Leases that the pool has room for, or if the relay leases none from it, addresses.",
			float64(p.Size), "domain", p.Domain, "prefix", p.Prefix.String())
		m.gauge("pool_in_use", "How many of those the bindings take.",
			float64(p.InUse), "domain", p.Domain, "prefix", p.Prefix.String())
	}
}

func (m *metrics) port(p *api.Port) {
	m.gauge("port_up", "Whether the link is up.", oneIf(p.Up), "port", p.Name)
	m.counter("port_missed_frames_total", "Frames that the device lost because a receive ring was full.",
		p.Missed, "port", p.Name)
	m.counter("port_no_buffer_total", "Times that the driver found no packet buffer.", p.NoBuffer, "port", p.Name)
	m.counter("port_errors_total", "Bad frames that the device saw.", p.RxErrors, "port", p.Name, "direction", "rx")
	m.counter("port_errors_total", "Bad frames that the device saw.", p.TxErrors, "port", p.Name, "direction", "tx")
	for _, member := range p.Members {
		m.gauge("bond_member_up", "Whether the link of this member of a bond is up.",
			oneIf(member.Up), "port", p.Name, "member", member.Name)
		m.gauge("bond_member_active", "Whether this member of a bond carries traffic.",
			oneIf(member.Active), "port", p.Name, "member", member.Name)
	}
	for name, n := range p.DriverStats {
		m.add("port_driver_stat", "One of the driver's own statistics, once it is not zero.",
			"untyped", float64(n), "port", p.Name, "name", name)
	}
	for _, g := range p.Gateways {
		m.gauge("gateway_up", "Whether the gateway answers.",
			oneIf(g.Alive), "port", p.Name, "gateway", cmp.Or(g.Address, g.MAC))
	}
}

var directions = [...]string{"down", "up"}

func (m *metrics) domain(d *api.Domain) {
	m.gauge("domain_rules", "Rules in the domain.", float64(d.Rules), "domain", d.Name, "mode", d.Mode)
	m.gauge("domain_bindings", "Bindings in the domain.", float64(d.Bindings), "domain", d.Name, "mode", d.Mode)
	for i, t := range [...]*api.Traffic{&d.Down, &d.Up} {
		direction := directions[i]
		m.counter("domain_forwarded_frames_total", "Frames forwarded down to subscribers, or up from them.",
			t.Packets, "domain", d.Name, "direction", direction)
		m.counter("domain_forwarded_bytes_total", "Bytes of the IP packets that the domain forwarded.",
			t.Bytes, "domain", d.Name, "direction", direction)
	}
	for reason, n := range d.Dropped {
		m.counter("domain_dropped_frames_total", "Frames of the domain that were dropped.",
			n, "domain", d.Name, "reason", reason)
	}
}

func (m *metrics) rule(r *api.Rule) {
	labels := []string{"direction", "", "domain", r.Domain, "rule", strconv.Itoa(r.Rule), "prefix", r.Prefix.String()}
	for i, t := range [...]*api.Traffic{&r.Down, &r.Up} {
		labels[1] = directions[i]
		m.counter("rule_forwarded_frames_total", "Frames forwarded under the rule.",
			t.Packets, labels...)
		m.counter("rule_forwarded_bytes_total", "Bytes of the IP packets that left under the rule.",
			t.Bytes, labels...)
	}
	m.counter("rule_dropped_frames_total", "Frames of the rule that were dropped.", r.Dropped, labels[2:]...)
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

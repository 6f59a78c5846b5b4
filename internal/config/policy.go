package config

import (
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/config/model"
	"softwired/relay"
)

const maxFilters = 1024

var (
	actions   = []string{relay.Accept: "accept", relay.Drop: "drop", relay.Police: "limit"}
	protocols = map[string][]uint8{
		"icmp": {1, 58}, "tcp": {6}, "udp": {17}, "dccp": {33}, "gre": {47},
		"esp": {50}, "ah": {51}, "icmpv6": {58}, "sctp": {132}, "udplite": {136},
	}
	protocolsWithPorts = []uint8{6, 17, 33, 132, 136}
)

// protocolNumbers returns the numbers that a name or a number stands for, or nil.
func protocolNumbers(word string) []uint8 {
	if n, err := strconv.ParseUint(word, 10, 8); err == nil {
		return []uint8{uint8(n)}
	}
	return protocols[word]
}

func checkFilters(list place, filters []model.Filter) {
	entries := 0
	for i := range filters {
		f := &filters[i]
		p := list.item(i)
		entries += len(f.Source) + len(f.Destination) + len(f.SourcePorts) + len(f.DestinationPorts)
		if i == maxFilters || entries > relay.MaxFilterEntries {
			p.fail("", "there are more than %d filters, or %d prefixes and ports in them; "+
				"merge some, or filter on the router",
				maxFilters, relay.MaxFilterEntries)
			return
		}
		p.printableName(f.Name, `"mail"`)
		checkFilter(p.named("filter", f.Name), f)
		if slices.ContainsFunc(filters[:i], func(other model.Filter) bool { return other.Name == f.Name }) {
			p.fail("name", "another filter is named %q too; give each its own name", f.Name)
		}
	}
}

func checkFilter(p place, f *model.Filter) {
	p.refuseEmpty(model.FirstEmpty(f))
	p.require(f.Action != "", "action", `"drop"`)
	p.oneOf("action", f.Action, actions...)
	p.oneOf("side", f.Side, "both", "internet", "access")
	checkNetworks(p, "source", f.Source)
	checkNetworks(p, "destination", f.Destination)
	for _, word := range f.Protocols {
		if protocolNumbers(word) == nil {
			p.fail("protocol", "there is no protocol %.40q; use a number up to 255, or one of %s",
				word, strings.Join(slices.Sorted(maps.Keys(protocols)), ", "))
		}
	}
	p.numberIn("packets_per_second", f.PacketsPerSecond, 1, 1e9)

	numbers := compileFilter(f).Protocols
	hasPorts := func(proto uint8) bool { return slices.Contains(protocolsWithPorts, proto) }
	namesPorts := len(f.SourcePorts)+len(f.DestinationPorts) > 0
	switch {
	case namesPorts && len(numbers) > 0 && !slices.ContainsFunc(numbers, hasPorts):
		p.fail("protocol", "that protocol has no ports, so nothing would match; remove the ports, or use tcp or udp")
	case len(f.Source) > 0 && len(f.Destination) > 0 && !shareAFamily(f.Source, f.Destination):
		p.fail("destination", "source and destination are of different families, so nothing would match; "+
			"write both as the internet sees them")
	case f.Action == actions[relay.Police]:
		p.require(f.PacketsPerSecond != nil, "packets_per_second", "1000")
	case f.PacketsPerSecond != nil:
		p.fail("packets_per_second", `packets_per_second is only for action = "limit"; remove it, or change the action`)
	}
}

func checkNetworks(p place, key string, networks []netip.Prefix) {
	for _, network := range networks {
		if network != network.Masked() {
			p.fail(key, "%s %s has host bits set; write %s", key, network, network.Masked())
		}
	}
}

func shareAFamily(these, those []netip.Prefix) bool {
	return slices.ContainsFunc(these, func(p netip.Prefix) bool {
		return slices.ContainsFunc(those, func(q netip.Prefix) bool { return p.Addr().Is4() == q.Addr().Is4() })
	})
}

func compileFilter(f *model.Filter) relay.PacketFilter {
	compiled := relay.PacketFilter{
		Name:             f.Name,
		Side:             sides[f.Side],
		Source:           f.Source,
		Destination:      f.Destination,
		Action:           relay.Action(slices.Index(actions, f.Action)),
		PacketsPerSecond: model.Or(f.PacketsPerSecond, 0),
	}
	for _, word := range f.Protocols {
		compiled.Protocols = append(compiled.Protocols, protocolNumbers(word)...)
	}
	for _, ports := range f.SourcePorts {
		compiled.SourcePorts = append(compiled.SourcePorts, ports)
	}
	for _, ports := range f.DestinationPorts {
		compiled.DestinationPorts = append(compiled.DestinationPorts, ports)
	}
	return compiled
}

// checkAllowances checks the [limits] table.
func checkAllowances(p place, l *model.Limits) {
	const most = 10_000_000
	check := func(key string, all, each *int, usual relay.Allowance, low, high int) {
		p.numberIn(key, all, low, high)
		p.numberIn(key+"_each", each, low, model.Or(all, usual.All))
	}
	usual := relay.DefaultLimits()
	check("icmp_errors", l.ICMPErrors, l.ICMPErrorsEach, usual.Errors, 0, most)
	check("answers", l.Answers, l.AnswersEach, usual.Answers, 10, most) // the routers need some, to find the relay
	check("host_packets", l.HostPackets, l.HostPacketsEach, usual.HostPackets, 10, most)
	check("dhcp_requests", l.DHCPRequests, l.DHCPRequestsEach, usual.DHCPRequests, 1, most)
	check("fragment_datagrams", l.FragmentDatagrams, l.FragmentDatagramsEach, usual.Datagrams, 64, relay.MaxDatagrams)
	p.durationIn("fragment_timeout", l.FragmentTimeout, 100*time.Millisecond, time.Minute)
	p.numberIn("fragments_when_overloaded", l.FragmentsWhenOverloaded, 0, most)
}

func compileLimits(l *model.Limits) relay.Limits {
	set := func(a *relay.Allowance, all, each *int) {
		a.All = model.Or(all, a.All)
		a.Each = model.Or(each, min(a.Each, a.All))
	}
	limits := relay.DefaultLimits()
	set(&limits.Errors, l.ICMPErrors, l.ICMPErrorsEach)
	set(&limits.Answers, l.Answers, l.AnswersEach)
	set(&limits.HostPackets, l.HostPackets, l.HostPacketsEach)
	set(&limits.DHCPRequests, l.DHCPRequests, l.DHCPRequestsEach)
	set(&limits.Datagrams, l.FragmentDatagrams, l.FragmentDatagramsEach)
	limits.FragmentTimeout = time.Duration(model.Or(l.FragmentTimeout, model.Duration(limits.FragmentTimeout)))
	limits.OverloadedFragments = model.Or(l.FragmentsWhenOverloaded, limits.OverloadedFragments)
	return limits
}

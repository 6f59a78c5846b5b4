package plan

import (
	"fmt"
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// UselessFilters returns a warning for each filter that can never match.
func UselessFilters(filters []relay.PacketFilter, t *rules.Table) (warnings []string) {
	for i := range filters {
		if why := whyUseless(filters[:i], &filters[i], t); why != "" {
			warnings = append(warnings, fmt.Sprintf("filter %q can never match: %s", filters[i].Name, why))
		}
	}
	return warnings
}

const protoICMPv4, protoICMPv6 = 1, 58

func whyUseless(earlier []relay.PacketFilter, f *relay.PacketFilter, t *rules.Table) string {
	fits := func(v6 bool) bool {
		isCarried := slices.ContainsFunc(t.Paths()[1:], func(p rules.Path) bool { return p.Inner6 == v6 })
		return isCarried && hasFamily(f.Source, v6) && hasFamily(f.Destination, v6)
	}
	if !fits(false) && !fits(true) {
		return "it sees packets as the internet does, and no domain carries its addresses' family there; " +
			"write the other family, or use block for a subscriber's prefix"
	}
	if !fits(true) && len(f.Protocols) == 1 && f.Protocols[0] == protoICMPv6 {
		return `it sees packets as the internet does, where ICMPv6 is ICMP; write protocol = "icmp"`
	}
	if !fits(false) && len(f.Protocols) == 1 && f.Protocols[0] == protoICMPv4 {
		return `it sees only IPv6, which has no protocol 1; write protocol = "icmp"`
	}
	matchesDown := f.Side != pktio.Access && mayBeSubscribers(f.Destination, t)
	matchesUp := f.Side != pktio.Internet && mayBeSubscribers(f.Source, t)
	if !matchesDown && !matchesUp {
		return "a subscriber is the source of what comes from the access side, " +
			"and the destination of what comes from the internet, and it names none there; " +
			"check its side, source and destination"
	}
	for i := range earlier {
		if covers(&earlier[i], f) {
			return fmt.Sprintf("filter %q comes first, and takes all that it would; put it before that one",
				earlier[i].Name)
		}
	}
	return ""
}

func hasFamily(prefixes []netip.Prefix, v6 bool) bool {
	isOfFamily := func(p netip.Prefix) bool { return p.Addr().Is6() == v6 }
	return len(prefixes) == 0 || slices.ContainsFunc(prefixes, isOfFamily)
}

// mayBeSubscribers reports whether any subscriber could have an address in some prefixes, of which none means all.
func mayBeSubscribers(prefixes []netip.Prefix, t *rules.Table) bool {
	// A binding may be made for any address, and siit has subscribers without a rule.
	isOpen := func(d rules.Domain) bool { return d.Mode.HasBindings() || d.Mode == rules.SIIT }
	if len(prefixes) == 0 || slices.ContainsFunc(t.Domains(), isOpen) {
		return true
	}
	for r := range t.Rules {
		if slices.ContainsFunc(prefixes, r.Inner.Overlaps) {
			return true
		}
	}
	return false
}

// covers reports whether a filter matches every packet that another does.
func covers(wide, narrow *relay.PacketFilter) bool {
	holdsPrefix := func(a, b netip.Prefix) bool { return a.Bits() <= b.Bits() && a.Contains(b.Addr()) }
	holdsPorts := func(a, b [2]uint16) bool { return a[0] <= b[0] && b[1] <= a[1] }
	isSame := func(a, b uint8) bool { return a == b }
	return !slices.Contains([]bool{
		wide.Side == pktio.Nowhere || wide.Side == narrow.Side,
		holdsAll(wide.Source, narrow.Source, holdsPrefix),
		holdsAll(wide.Destination, narrow.Destination, holdsPrefix),
		holdsAll(wide.Protocols, narrow.Protocols, isSame),
		holdsAll(wide.SourcePorts, narrow.SourcePorts, holdsPorts),
		holdsAll(wide.DestinationPorts, narrow.DestinationPorts, holdsPorts),
	}, false)
}

// holdsAll reports whether each of one list is within one of another. An empty list stands for everything.
func holdsAll[T any](wide, narrow []T, holds func(a, b T) bool) bool {
	isOutside := func(b T) bool { return !slices.ContainsFunc(wide, func(a T) bool { return holds(a, b) }) }
	return len(wide) == 0 || len(narrow) > 0 && !slices.ContainsFunc(narrow, isOutside)
}

package config

import (
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/pktio"
	"softwired/relay"
)

const mostFilters = 1024

var (
	filterKeys = []string{"name", "side", "source", "destination", "protocol", "source_ports", "destination_ports", "action", "packets_per_second"}
	actions    = []string{relay.Accept: "accept", relay.Drop: "drop", relay.Limit: "limit"}
	protocols  = map[string][]uint8{"icmp": {1, 58}, "tcp": {6}, "udp": {17}, "dccp": {33}, "gre": {47}, "esp": {50}, "ah": {51}, "icmpv6": {58}, "sctp": {132}, "udplite": {136}}
	withPorts  = []uint8{6, 17, 33, 132, 136}
)

func readFilters(sections []section) (all []relay.PacketFilter) {
	entries := 0
	for _, s := range sections {
		f := readFilter(s)
		switch entries += len(f.Source) + len(f.Destination) + len(f.SourcePorts) + len(f.DestinationPorts); {
		case len(all) == mostFilters || entries > relay.MostFilterEntries:
			s.fail("", "there are more than %d filters, or %d prefixes and ports in them; merge some, or filter on the router", mostFilters, relay.MostFilterEntries)
			return nil
		case slices.ContainsFunc(all, func(other relay.PacketFilter) bool { return other.Name == f.Name }):
			s.fail("name", "another filter is named %q too; give each its own name", f.Name)
		}
		all = append(all, f)
	}
	return all
}

func readFilter(s section) relay.PacketFilter {
	s.allow(filterKeys)
	s.require("name", `"mail"`)
	f := relay.PacketFilter{Name: s.name(`"mail"`)}
	if f.Name != "" {
		s.place = fmt.Sprintf("filter %q", f.Name)
	}
	s.require("action", `"drop"`)
	f.Action = relay.Action(s.choice("action", actions...))
	f.Side = []pktio.Port{pktio.Nowhere, pktio.Internet, pktio.Access}[s.choice("side", "both", "internet", "access")]
	f.Source, f.Destination = s.networks("source"), s.networks("destination")
	f.SourcePorts, f.DestinationPorts = s.portRanges("source_ports"), s.portRanges("destination_ports")
	for _, word := range s.words("protocol") {
		if n, err := strconv.ParseUint(word, 10, 8); err == nil {
			f.Protocols = append(f.Protocols, uint8(n))
		} else if f.Protocols = append(f.Protocols, protocols[strings.ToLower(word)]...); protocols[strings.ToLower(word)] == nil {
			s.fail("protocol", "there is no protocol %.40q; use a number up to 255, or one of %s", word, strings.Join(slices.Sorted(maps.Keys(protocols)), ", "))
		}
	}
	hasPorts := func(proto uint8) bool { return slices.Contains(withPorts, proto) }
	sameFamily := func(p netip.Prefix) bool {
		return slices.ContainsFunc(f.Destination, func(q netip.Prefix) bool { return p.Addr().Is4() == q.Addr().Is4() })
	}
	switch f.PacketsPerSecond = s.number("packets_per_second", 0, 1, 1e9); {
	case len(f.SourcePorts)+len(f.DestinationPorts) > 0 && len(f.Protocols) > 0 && !slices.ContainsFunc(f.Protocols, hasPorts):
		s.fail("protocol", "that protocol has no ports, so nothing would match; remove the ports, or use tcp or udp")
	case len(f.Source) > 0 && len(f.Destination) > 0 && !slices.ContainsFunc(f.Source, sameFamily):
		s.fail("destination", "source and destination are of different families, so nothing would match; write both as the internet sees them")
	case f.Action == relay.Limit:
		s.require("packets_per_second", "1000")
	case s.has("packets_per_second"):
		s.fail("packets_per_second", `packets_per_second is only for action = "limit"; remove it, or change the action`)
	}
	return f
}

// choice returns the index of key's text among some words, or 0 if it has none.
func (s section) choice(key string, words ...string) int {
	at := slices.Index(words, strings.ToLower(s.text(key)))
	if at < 0 && s.has(key) {
		s.fail(key, "there is no %s %.40q; use one of %s", key, s.text(key), strings.Join(words, ", "))
	}
	return max(at, 0)
}

// words returns the text or number of key, or those in its list, as text.
func (s section) words(key string) (all []string) {
	items, isList := s.values[key].([]any)
	if !isList && s.has(key) {
		items = []any{s.values[key]}
	} else if isList && len(items) == 0 {
		s.fail(key, "%s is empty, which could mean all or none; put something in the list, or remove the key", key)
	}
	for _, item := range items {
		all = append(all, strings.TrimSpace(fmt.Sprint(item)))
	}
	return all
}

// networks takes an address for the prefix that holds only it.
func (s section) networks(key string) (all []netip.Prefix) {
	for _, word := range s.words(key) {
		p := parseText(s, key, word, wantPrefix, parseNetwork)
		if all = append(all, p); p != p.Masked() {
			s.fail(key, "%s %s has host bits set; write %s", key, p, p.Masked())
		}
	}
	return all
}

func parseNetwork(text string) (netip.Prefix, error) {
	if a, err := netip.ParseAddr(text); err == nil && a.Zone() == "" {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	return netip.ParsePrefix(text)
}

func (s section) portRanges(key string) (all [][2]uint16) {
	for _, word := range s.words(key) {
		all = append(all, parseText(s, key, word, `a port up to 65535, or a range such as "1900-1901", the lower first`, func(text string) ([2]uint16, error) {
			from, to, isRange := strings.Cut(strings.ReplaceAll(text, " ", ""), "-")
			if !isRange {
				to = from
			}
			first, errFirst := strconv.ParseUint(from, 10, 16)
			last, errLast := strconv.ParseUint(to, 10, 16)
			if errFirst != nil || errLast != nil || first > last {
				return [2]uint16{}, strconv.ErrRange
			}
			return [2]uint16{uint16(first), uint16(last)}, nil
		}))
	}
	return all
}

var limitKeys = []string{
	"icmp_errors", "icmp_errors_each", "answers", "answers_each", "host_packets", "host_packets_each", "dhcp_requests", "dhcp_requests_each",
	"fragment_datagrams", "fragment_datagrams_each", "fragment_timeout", "fragments_when_overloaded",
}

func readLimits(s section) relay.Limits {
	const most = 10_000_000
	s.allow(limitKeys)
	l := relay.DefaultLimits()
	read := func(a *relay.Allowance, key string, low, high int) {
		a.All = s.number(key, a.All, low, high)
		a.Each = s.number(key+"_each", min(a.Each, a.All), low, a.All)
	}
	read(&l.Errors, "icmp_errors", 0, most)
	read(&l.Answers, "answers", 10, most) // the routers need some, to find the relay
	read(&l.HostPackets, "host_packets", 10, most)
	read(&l.DHCPRequests, "dhcp_requests", 1, most)
	read(&l.Datagrams, "fragment_datagrams", 64, relay.MostDatagrams)
	l.FragmentTimeout = s.duration("fragment_timeout", l.FragmentTimeout, 100*time.Millisecond, time.Minute)
	l.OverloadedFragments = s.number("fragments_when_overloaded", l.OverloadedFragments, 0, most)
	return l
}

// SFlow says where samples of the traffic go. The zero value sends none.
type SFlow struct {
	Collector  netip.AddrPort
	SampleRate int
}

func readSFlow(s section) SFlow {
	if s.values == nil {
		return SFlow{}
	}
	s.allow([]string{"collector", "sample_rate"})
	s.require("collector", `"192.0.2.10:6343"`)
	collector := parsed(s, "collector", `an address, with a port if that is not 6343, such as "192.0.2.10:6343"`, func(text string) (netip.AddrPort, error) {
		if _, err := netip.ParseAddr(text); err == nil {
			text = net.JoinHostPort(text, "6343")
		}
		both, err := netip.ParseAddrPort(text)
		if err == nil && (both.Port() == 0 || both.Addr().IsUnspecified()) {
			err = errWrongKind
		}
		return both, err
	})
	return SFlow{collector, s.number("sample_rate", 4096, 1, math.MaxInt32/2)}
}

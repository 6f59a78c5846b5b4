package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/bindings"
	"softwired/rules"
)

// modeKeys are the keys that one mode has, beyond those of every domain.
type modeKeys struct {
	mode   rules.Mode
	domain []string
	member []string // of each rule or binding
	iids   []string // the values of iid; the first is the default
}

var (
	everyDomain = []string{"name", "mode", "mtu", "lowest_ipv6_mtu", "tcp_mss", "hairpin", "icmp_source", "icmp_on_drop", "inner_fragmentation", "dscp", "flow_label", "ignore_df"}

	prefixKeys  = []string{"ipv4_prefix", "ipv6_prefix"}
	mapKeys     = with(prefixKeys, "ea_length", "psid_offset", "psid", "psid_length")
	viaKeys     = with(prefixKeys, "ce_prefix_length", "suffix", "suffix_length")
	fourRDKeys  = with(viaKeys, "aftr_prefix")
	diviKeys    = with(prefixKeys, "sharing_ratio", "contiguous_ports")
	bindingKeys = []string{"ipv4", "ipv6", "br_address"}
	boundKeys   = []string{"br_address", "bindings_file", "allowed_sources", "ipv4_pools", "dhcp", "binding"}
	fourRDIIDs  = []string{"standard", "plain"}

	modes = []modeKeys{
		{rules.MAPT, []string{"dmr", "rule"}, mapKeys, nil},
		{rules.MAPE, []string{"br_address", "iid", "rule"}, mapKeys, []string{"standard", "legacy"}},
		{rules.FourViaSix, []string{"dmr", "iid", "rule"}, viaKeys, fourRDIIDs},
		{rules.FourRDT, []string{"aftr_prefix", "iid", "rule"}, fourRDKeys, fourRDIIDs},
		{rules.FourRDE, []string{"aftr_prefix", "iid", "rule"}, fourRDKeys, fourRDIIDs},
		{rules.DIVIPD, []string{"dmr", "rule"}, diviKeys, nil},
		{rules.DIVIPDE, []string{"br_address", "rule"}, diviKeys, nil},
		{rules.FourOverSix, boundKeys, bindingKeys, nil},
		{rules.LW4o6, with(boundKeys, "psid_offset"), with(bindingKeys, "psid", "psid_length"), nil},
		{rules.SAM, []string{"br_address", "rule"}, []string{"global_prefix", "transit_prefix"}, nil},
		{rules.SixRD, []string{"br_address", "rule"}, prefixKeys, nil},
		{rules.SIIT, []string{"dmr", "rule"}, prefixKeys, nil},
	}
)

func with(keys []string, more ...string) []string { return slices.Concat(keys, more) }

func domainKeys(m modeKeys) []string { return with(everyDomain, m.domain...) }
func memberKeys(m modeKeys) []string { return m.member }

// allowFor is allow for a mode, and says so when a key belongs to other modes.
func (s section) allowFor(m modeKeys, keys func(modeKeys) []string) {
	key := s.unknown(keys(m))
	if key == "" {
		return
	}
	var owners []string
	for _, other := range modes {
		if slices.Contains(keys(other), key) {
			owners = append(owners, string(other.mode))
		}
	}
	if len(owners) > 0 {
		s.fail(key, "%s is not a key of mode %s, but of %s; remove it or change the mode", key, m.mode, strings.Join(owners, ", "))
	}
	s.allow(keys(m))
}

func (c *Config) readDomain(s section) rules.Domain {
	d := rules.Domain{Name: s.text("name"), Mode: rules.Mode(strings.ToLower(s.text("mode")))}
	if len(d.Name) > maxKey {
		s.fail("name", "name has %d bytes; use at most %d", len(d.Name), maxKey)
	} else if d.Name != "" {
		s.place = fmt.Sprintf("domain %q", d.Name)
	}
	at := slices.IndexFunc(modes, func(m modeKeys) bool { return m.mode == d.Mode })
	if at < 0 {
		var names, keys []string
		for _, m := range modes {
			names, keys = append(names, string(m.mode)), append(keys, domainKeys(m)...)
		}
		s.allow(slices.Compact(slices.Sorted(slices.Values(keys))))
		s.require("mode", `"map-t"`)
		s.fail("mode", "there is no mode %.40q; use one of %s", d.Mode, strings.Join(names, ", "))
		return d
	}
	m := modes[at]
	s.allowFor(m, domainKeys)
	if d.Name == "" && c.CE != nil {
		d.Name = string(d.Mode)
	} else if d.Name == "" {
		s.fail("name", `name is missing; add one, such as name = "residential"`)
	}

	d.DMR, d.AFTRPrefix, d.BRAddress = s.prefix("dmr"), s.prefix("aftr_prefix"), s.address("br_address", 0)
	d.PSIDOffset = s.number("psid_offset", 0, 0, 16)
	d.AllowedSources, d.IPv4Pools = s.prefixes("allowed_sources"), s.prefixes("ipv4_pools")
	if s.has("allowed_sources") && len(d.AllowedSources) == 0 {
		s.fail("allowed_sources", "allowed_sources is empty, which could mean all or none; list prefixes, or remove the key to allow all")
	}
	dhcp := s.table("dhcp")
	dhcp.place = s.place + ", [domain.dhcp]"
	d.DHCP = readDHCP(dhcp, &d)
	iid := strings.ToLower(s.text("iid"))
	if s.has("iid") && !slices.Contains(m.iids, iid) {
		s.fail("iid", "iid %.40q is not one of mode %s; use %s", iid, d.Mode, strings.Join(m.iids, " or "))
	}
	d.LegacyIID, d.PlainIID = iid == "legacy", iid == "plain"
	d.Policy = rules.Policy{
		MTU:           s.number("mtu", 0, minMTU, maxMTU),
		LowestIPv6MTU: s.number("lowest_ipv6_mtu", 0, minIPv6MTU, maxMTU),
		TCPMSS:        s.number("tcp_mss", 0, 88, maxMTU-40),
		NoHairpin:     !s.flag("hairpin", true), ICMPSource: s.address("icmp_source", 0),
		ICMPOnDrop: s.flag("icmp_on_drop", false), InnerFragmentation: s.flag("inner_fragmentation", false),
		SetsDSCP: s.has("dscp"), DSCP: s.number("dscp", 0, 0, 63), FlowLabel: s.flag("flow_label", false), IgnoreDF: s.flag("ignore_df", false),
	}
	if d.ICMPSource.Is6() && d.Mode != rules.SAM && d.Mode != rules.SixRD {
		s.fail("icmp_source", "icmp_source %s is not IPv4; mode %s needs an IPv4 address there", d.ICMPSource, d.Mode)
	}

	for left, rule := range s.each("rule") {
		rule.allowFor(m, memberKeys)
		d.Rules = append(slices.Grow(d.Rules, left), readRule(rule, d.Mode))
	}
	for left, binding := range s.each("binding") {
		binding.allowFor(m, memberKeys)
		d.Bindings = append(slices.Grow(d.Bindings, left), readBinding(binding))
	}
	if d.BindingsFile = s.path("bindings_file", ""); d.BindingsFile != "" && s.doc.err == nil {
		var err error
		if d.Bindings, err = bindings.ReadFile(d.Bindings, d.BindingsFile, bindings.Most-s.doc.bindings); errors.Is(err, bindings.ErrEmpty) {
			c.EmptyFiles = append(c.EmptyFiles, d.BindingsFile)
		} else if err != nil {
			s.doc.err = fmt.Errorf("%s: %s: %w", c.Path, s.place, err)
		}
	}
	s.doc.bindings += len(d.Bindings)
	return d
}

// readRule leaves the ranges to the table, which knows how the numbers bear on each other.
func readRule(s section, mode rules.Mode) rules.Rule {
	number := func(key string, fallback int) int { return s.number(key, fallback, math.MinInt32, math.MaxInt32) }
	prefix := s.prefix
	if mode == rules.SIIT { // a mapping may be of one address, with no length (RFC 7757, 3.2)
		prefix = func(key string) netip.Prefix { return parsed(s, key, wantPrefix, parseNetwork) }
	}
	r := rules.Rule{
		IPv4Prefix: prefix("ipv4_prefix"), IPv6Prefix: prefix("ipv6_prefix"),
		GlobalPrefix: s.prefix("global_prefix"), TransitPrefix: s.prefix("transit_prefix"), AFTRPrefix: s.prefix("aftr_prefix"),
		EALength: number("ea_length", 0), PSIDOffset: number("psid_offset", 6),
		PSID: number("psid", 0), PSIDLength: number("psid_length", 0),
		CEPrefixLength: s.number("ce_prefix_length", 0, 1, 64), Suffix: number("suffix", 0), SuffixLength: number("suffix_length", 0),
		SharingRatio: number("sharing_ratio", 1), ContiguousPorts: number("contiguous_ports", 1),
	}
	switch mode {
	case rules.MAPT, rules.MAPE:
		s.require("ea_length", "16")
		if r.PSIDLength > 0 && r.EALength == 32-r.IPv4Prefix.Bits() {
			s.require("psid", "52")
		}
	case rules.DIVIPD, rules.DIVIPDE:
		s.require("sharing_ratio", "16")
		if r.SharingRatio > 1 {
			s.require("contiguous_ports", "4")
		}
	}
	return r
}

func readBinding(s section) rules.Binding {
	s.require("ipv4", `"192.0.2.7"`)
	s.require("ipv6", `"2001:db8::7"`)
	b := rules.Binding{
		IPv6: s.address("ipv6", 6).As16(), BRAddress: s.address("br_address", 6).As16(),
		PSID: uint16(s.number("psid", 0, 0, math.MaxUint16)), PSIDLength: uint8(s.number("psid_length", 0, 0, 16)),
	}
	if b.PSIDLength > 0 {
		s.require("psid", "1")
	}
	if ipv4 := s.address("ipv4", 4); ipv4.Is4() {
		b.IPv4 = ipv4.As4()
	}
	return b
}

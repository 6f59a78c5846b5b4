package plan

import (
	"fmt"
	"math"
	"net/netip"
	"strings"

	"softwired/rules"

	"github.com/BurntSushi/toml"
)

// Summary returns the capacity and the waste, a line each.
func (p *Plan) Summary() []string {
	if p.Mode == rules.SixRD {
		return []string{fmt.Sprintf("capacity: %d subscribers, each with a /%d, from %s", p.Addresses(), p.DelegatedLength, p.Domain.Rules[0].IPv6Prefix)}
	}
	sharing, ports := int64(1)<<p.Share.Length, int64(p.Share.Count())
	lines := []string{
		fmt.Sprintf("capacity: %d subscribers, each with a /%d and %d ports; %d addresses, %d to an address", p.Capacity(), p.DelegatedLength, ports, p.Addresses(), sharing),
		fmt.Sprintf("waste: %d ports of each address go to nobody (%.1f%%); %.1f%% of %s is left over",
			p.Share.Floor, float64(p.Share.Floor)/655.36, 100-100*math.Ldexp(float64(p.Capacity()), p.IPv6.Bits()-p.DelegatedLength), p.IPv6),
	}
	if p.old != nil {
		lines = []string{"added " + lines[0], "the first " + fmt.Sprint(p.old.rules) + " of the rules are as they were; this replaces their [[domain]]"}
	} else if p.Subscribers > 0 {
		lines = append(lines, fmt.Sprintf("spare: room for %d more subscribers than the %d asked for", p.Capacity()-int64(p.Subscribers), p.Subscribers))
	}
	if p.Share.Length > 0 && p.Share.Floor == 0 {
		lines = append(lines, "note: with psid_offset 0, the lowest PSIDs get the ports below 1024")
	}
	if p.is4rd() && p.Share.Length > 0 {
		lines = append(lines, fmt.Sprintf("note: a shorter prefix gets more ports under the same rules, and a /%d a whole address", p.DelegatedLength-p.Share.Length))
	}
	for _, r := range p.Domain.Rules {
		for _, other := range p.Domain.Rules {
			if end := relayEnd(&p.Domain, &r); other.IPv6Prefix.Overlaps(end) && (r.AFTRPrefix.IsValid() || other == r) {
				taken := netip.PrefixFrom(end.Addr(), min(end.Bits(), p.DelegatedLength)).Masked()
				lines = append(lines, fmt.Sprintf("note: the relay is inside %s; delegate that to nobody", taken))
			}
		}
	}
	return lines
}

// TOML returns the domain as a config.
func (p *Plan) TOML() string {
	var b strings.Builder
	key := func(name string, value any) {
		if maybe, ok := value.(interface{ IsValid() bool }); !ok || maybe.IsValid() {
			_ = toml.NewEncoder(&b).Encode(map[string]any{name: value}) // numbers and text cannot fail
		}
	}
	d := &p.Domain
	added := d.Rules
	if p.old != nil {
		encoder := toml.NewEncoder(&b)
		encoder.Indent, added = "", d.Rules[p.old.rules:]
		_ = encoder.Encode(map[string]any{"domain": []map[string]any{p.old.keys}})
	} else {
		b.WriteString("[[domain]]\n")
		key("name", d.Name)
		key("mode", d.Mode)
		key("dmr", d.DMR)
		key("br_address", d.BRAddress)
		key("aftr_prefix", d.AFTRPrefix)
	}
	for _, r := range added {
		b.WriteString("\n[[domain.rule]]\n")
		key("ipv4_prefix", r.IPv4Prefix)
		key("ipv6_prefix", r.IPv6Prefix)
		key("aftr_prefix", r.AFTRPrefix)
		switch {
		case p.Mode == rules.SixRD:
		case p.isMAP():
			key("ea_length", r.EALength)
			key("psid_offset", r.PSIDOffset)
		case p.isDIVI():
			key("sharing_ratio", r.SharingRatio)
			key("contiguous_ports", r.ContiguousPorts)
		default:
			key("ce_prefix_length", r.CEPrefixLength)
		}
		if r.SuffixLength > 0 {
			key("suffix", r.Suffix)
			key("suffix_length", r.SuffixLength)
		}
	}
	return b.String()
}

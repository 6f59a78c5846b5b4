package plan

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"softwired/internal/config/model"
	"softwired/internal/tools/provision"
	"softwired/rules"
)

// Summary returns the capacity and the waste, a line each.
func (p *Plan) Summary() []string {
	if p.Mode == rules.SixRD {
		return []string{
			fmt.Sprintf("capacity: %d subscribers, each with a /%d, from %s",
				p.Addresses(), p.DelegatedLength, p.Domain.Rules[0].IPv6Prefix),
		}
	}
	sharing := int64(1) << p.Share.Length
	ports := int64(p.Share.Count())
	ordinary := p.shared() * sharing
	lines := []string{
		fmt.Sprintf("capacity: %d subscribers, each with a /%d and %d ports; %d addresses, %d to an address",
			ordinary, p.DelegatedLength, ports, p.shared(), sharing),
		fmt.Sprintf("waste: %d ports of each address go to nobody (%.1f%%); %.1f%% of %s is left over",
			p.Share.Floor, float64(p.Share.Floor)/655.36,
			100-100*math.Ldexp(float64(p.Capacity()), p.IPv6.Bits()-p.DelegatedLength), p.IPv6),
	}
	if p.old != nil {
		lines = []string{
			"added " + lines[0],
			"the first " + fmt.Sprint(len(p.old.domain.Rules)) +
				" of the rules are as they were; this replaces their [[domain]]",
		}
	} else if p.Subscribers > 0 {
		lines = append(lines, fmt.Sprintf("spare: room for %d more subscribers than the %d asked for",
			ordinary-int64(p.Subscribers), p.Subscribers))
	}
	if p.Exclusive > 0 {
		lines = slices.Insert(lines, 1,
			fmt.Sprintf("exclusive: %d more, each with a /%d and a whole address; %d in all",
				p.Exclusive, p.DelegatedLength-p.Share.Length, ordinary+int64(p.Exclusive)))
	}
	if p.Share.Length > 0 && p.Share.Floor == 0 {
		lines = append(lines, "note: with psid_offset 0, the lowest PSIDs get the ports below 1024")
	}
	if p.is4rd() && p.Share.Length > 0 {
		lines = append(lines, fmt.Sprintf("note: a shorter prefix gets more ports under the same rules, "+
			"and a /%d a whole address", p.DelegatedLength-p.Share.Length))
	}
	for _, r := range p.Domain.Rules {
		for _, other := range p.Domain.Rules {
			end := provision.RelayEnd(&p.Domain, &r)
			if other.IPv6Prefix.Overlaps(end) && (r.AFTRPrefix.IsValid() || other == r) {
				taken := netip.PrefixFrom(end.Addr(), min(end.Bits(), p.DelegatedLength)).Masked()
				lines = append(lines, fmt.Sprintf("note: the relay is inside %s; delegate that to nobody", taken))
			}
		}
	}
	return lines
}

// TOML returns the plan's domain as a config.
func (p *Plan) TOML() string {
	_, domain := p.texts()
	return domain
}

// File is TOML, but for a plan that extends a file, it returns all of that.
func (p *Plan) File() string {
	file, _ := p.texts()
	return file
}

func (p *Plan) texts() (file, domain string) {
	d := model.MappingOf(&p.Domain)
	if p.old == nil {
		alone := model.Config{Domains: []model.Domain{d}}
		return alone.TOML(), alone.TOML()
	}
	extended := p.old.domain
	extended.Rules = slices.Concat(extended.Rules, d.Rules[len(extended.Rules):])
	return p.old.splice(extended)
}

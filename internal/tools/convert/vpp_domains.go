package convert

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"softwired/internal/config/model"
	"softwired/rules"
)

// suffixLength is how many bits of the IPv4 address VPP puts in the IPv6 prefix.
func (d *vppDomain) suffixLength() int { return min(32-d.ipv4.Bits(), d.eaLength) }

func (d *vppDomain) givesPrefixes() bool { return d.ipv4.Bits()+d.eaLength < 32 }

// A vppKind is what VPP's domains must share to become one of ours.
type vppKind struct {
	mode            rules.Mode
	source          netip.Prefix
	iid             string
	mtu, psidOffset int
}

func (v *vpp) convertDomains() {
	made := map[vppKind]*domain{}
	if translates, tunnels := v.modes(); len(v.interfaces) > 0 && !translates && !tunnels {
		v.noteLoss(1, "each map interface is deleted again, so VPP forwarded nothing by these domains, which are on")
	}
	for _, index := range slices.Sorted(maps.Keys(v.domains)) {
		d := v.domains[index]
		kind := v.kindOf(d)
		if why := d.whyNot(kind); why != "" {
			v.noteLoss(d.line, "this domain %s, and is left out; its packets are now dropped as no_rule", why)
			continue
		}
		if made[kind] == nil {
			made[kind] = v.newDomain(d, kind)
		}
		if len(d.rules) > 0 {
			d.addEachPSID(made[kind])
		} else {
			v.addRules(made[kind], d)
		}
	}
}

func (v *vpp) kindOf(d *vppDomain) vppKind {
	kind := vppKind{mode: rules.MAPE, source: single(d.source.Addr()), mtu: d.mtu}
	// The mode is the interface's. Where that does not settle it, a prefix stands for the internet in MAP-T.
	translates, tunnels := v.modes()
	byInterface := translates && !tunnels || translates == tunnels && !d.source.IsSingleIP()
	if d.translates || byInterface && !v.hasFlags {
		kind.mode = rules.MAPT
		kind.source = d.source.Masked()
	}
	if kind.mode == rules.MAPT && d.source.Bits() != 64 {
		kind.source = netip.PrefixFrom(d.source.Addr(), 96).Masked() // VPP knows no other lengths
	}
	switch {
	case len(d.rules) > 0 && kind.mode == rules.MAPE:
		kind.mode = rules.LW4o6
		kind.psidOffset = d.psidOffset
	case len(d.rules) == 0 && d.source.Bits() == 96:
		kind.iid = model.IPv4IID
	}
	return kind
}

// whyNot says why a domain has no counterpart, or is empty.
func (d *vppDomain) whyNot(kind vppKind) string {
	const shortestWithRules = 24
	switch {
	case len(d.rules) > 0 && kind.mode == rules.MAPT && !d.ipv4.IsSingleIP(),
		len(d.rules) > 0 && d.ipv4.Bits() < shortestWithRules:
		return "gives the same ports of many addresses to each CE"
	case len(d.rules) > 0:
		return ""
	case !d.ipv6.IsValid() || d.ipv6.Addr().IsUnspecified():
		return "has neither an ip6-pfx nor a rule"
	case d.givesPrefixes() && d.psidLength > 0:
		return "shares the ports of whole prefixes"
	case d.eaLength == 0 && d.psidLength > 0:
		return "has a psid-len, but neither EA bits nor rules"
	case d.givesPrefixes() && d.ipv6.IsSingleIP() && kind.mode == rules.MAPT:
		return "translates many addresses to one"
	}
	return ""
}

func (v *vpp) newDomain(d *vppDomain, kind vppKind) *domain {
	m := v.params
	m.Name = d.tag
	m.Mode = kind.mode
	m.IID = kind.iid
	if kind.mode == rules.MAPT {
		m.DMR = kind.source
		// These two are for VPP's tunnels alone.
		m.DSCP = nil
		m.InnerFragmentation = nil
	} else {
		m.BRAddress = kind.source.Addr()
	}
	if kind.mode == rules.LW4o6 {
		m.PSIDOffset = &kind.psidOffset
	}
	if d.mtu > 0 {
		m.MTU = v.fitMTU(d.line, d.mtu, minIPv6MTU)
	}
	made := v.addDomain(d.line, m)
	if kind.iid != "" {
		made.remarks = append(made.remarks,
			"With an ip6-src of /96, VPP ends each CE's address with its IPv4 address, and iid does the same.")
	}
	if m.DSCP == nil && v.params.DSCP != nil {
		made.remarks = append(made.remarks, "VPP applies its traffic-class only to tunnels, so there is no dscp here.")
	}
	return made
}

func (v *vpp) addRules(to *domain, d *vppDomain) {
	rule := model.Rule{IPv4Prefix: d.ipv4, IPv6Prefix: d.ipv6, EALength: new(d.suffixLength() + d.psidLength)}
	rule.PSIDOffset = &d.psidOffset
	if !d.ipv6.IsSingleIP() && d.ipv6.Bits() > 64 && (to.IID == "" || d.ipv6.Bits() > 96) {
		rule.IPv6Prefix = netip.PrefixFrom(d.ipv6.Addr(), 64).Masked()
		v.note(d.line, "an ip6-pfx of /%d becomes %s; check that its CE has the address that lookup shows",
			d.ipv6.Bits(), rule.IPv6Prefix)
	}
	if *rule.EALength != d.eaLength {
		to.remarks = append(to.remarks, fmt.Sprintf(
			"Line %d has ea-bits-len %d, but VPP goes by the prefix and psid-len %d, which make ea_length %d.",
			d.line, d.eaLength, d.psidLength, *rule.EALength))
	}
	if d.givesPrefixes() && to.Mode == rules.MAPT && to.IID == "" {
		v.note(d.line, "VPP translated all of a CE's IPv4 addresses to one IPv6 address; each now has its own")
	}
	to.addRule(d.line, rule)
}

// addEachPSID converts the rules of a domain: to bindings in a tunnel, and to a rule each in MAP-T.
func (d *vppDomain) addEachPSID(to *domain) {
	for _, psid := range slices.Sorted(maps.Keys(d.rules)) {
		r := d.rules[psid]
		if to.Mode == rules.MAPT {
			to.addRule(r.line, model.Rule{
				IPv4Prefix: d.ipv4, IPv6Prefix: single(r.to), EALength: new(0),
				PSIDOffset: &d.psidOffset, PSID: &psid, PSIDLength: &d.psidLength,
			})
			continue
		}
		for a := d.ipv4.Addr(); d.ipv4.Contains(a); a = a.Next() {
			to.bindings = append(to.bindings, rules.Binding{
				IPv4: a.As4(), IPv6: r.to.As16(), PSID: uint16(psid), PSIDLength: uint8(d.psidLength),
				Line: int32(r.line),
			})
		}
	}
}

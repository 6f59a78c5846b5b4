package model

import (
	"slices"
	"time"

	"softwired/rules"
)

// The values of iid, besides the standard one.
const (
	LegacyIID = "legacy"
	PlainIID  = "plain"
	IPv4IID   = "ipv4"
)

// Compile returns the domain as the table takes it, with a default for each key that was not given.
// The bindings of its bindings_file are left for the caller to read.
func (d *Domain) Compile() rules.Domain {
	compiled := rules.Domain{
		Name:           d.Name,
		Mode:           d.Mode,
		DMR:            d.DMR,
		BRAddress:      d.BRAddress,
		AFTRPrefix:     d.AFTRPrefix,
		LegacyIID:      d.IID == LegacyIID,
		PlainIID:       d.IID == PlainIID,
		IPv4IID:        d.IID == IPv4IID,
		PSIDOffset:     Or(d.PSIDOffset, 0),
		BindingsFile:   d.BindingsFile,
		IPv4Pools:      d.IPv4Pools,
		AllowedSources: d.AllowedSources,
		Policy: rules.Policy{
			MTU:                Or(d.MTU, 0),
			LowestIPv6MTU:      Or(d.LowestIPv6MTU, 0),
			TCPMSS:             Or(d.TCPMSS, 0),
			NoHairpin:          !Or(d.Hairpin, true),
			ICMPSource:         d.ICMPSource,
			ICMPOnDrop:         Or(d.ICMPOnDrop, false),
			InnerFragmentation: Or(d.InnerFragmentation, false),
			SetsDSCP:           d.DSCP != nil,
			DSCP:               Or(d.DSCP, 0),
			FlowLabel:          Or(d.FlowLabel, false),
			IgnoreDF:           Or(d.IgnoreDF, false),
			NoTunnelErrors:     !Or(d.TunnelErrors, true),
			AllowPrivate:       Or(d.AllowPrivate, false),
			NameRouters:        Or(d.ICMPNamesRouter, false),
			RewriteFragmentIDs: Or(d.RewriteFragmentIDs, d.KnowsPortSets()),
			SubscriberRate:     uint64(d.SubscriberRate),
		},
		Rules:    convert(d.Rules, (*Rule).Compile),
		Bindings: convert(d.Bindings, (*Binding).Compile),
	}
	for i := range d.Bindings {
		compiled.Customers = compiled.Customers.Add(&compiled.Bindings[i], d.Bindings[i].Customer)
	}
	if d.DHCP != nil {
		compiled.DHCP = d.DHCP.Compile()
	}
	return compiled
}

// convert returns nil for an empty list, as a key that was not given is.
func convert[From, To any](list []From, one func(*From) To) []To {
	if len(list) == 0 {
		return nil
	}
	converted := make([]To, len(list))
	for i := range list {
		converted[i] = one(&list[i])
	}
	return converted
}

// Compile returns the table's form of the settings.
func (d *DHCP) Compile() rules.DHCP {
	compiled := rules.DHCP{
		Leases:       Or(d.LeasesPerSubscriber, 4),
		PrefixLength: Or(d.SubscriberPrefixLength, 56),
	}
	copy(compiled.Relays[:], d.DHCPv6Relays)
	if len(d.Servers) == 0 {
		compiled.PSIDLength = Or(d.PSIDLength, 0)
		compiled.LeaseTime = time.Duration(Or(d.LeaseTime, Duration(time.Hour)))
		return compiled
	}
	compiled.Server = d.Servers[0]
	copy(compiled.MoreServers[:], d.Servers[1:])
	compiled.RelayAddress = d.RelayAddress
	return compiled
}

// Compile returns the table's form of the rule. Two rules map alike if those are equal.
func (r *Rule) Compile() rules.Rule {
	return rules.Rule{
		IPv4Prefix:      r.IPv4Prefix,
		IPv6Prefix:      r.IPv6Prefix,
		GlobalPrefix:    r.GlobalPrefix,
		TransitPrefix:   r.TransitPrefix,
		AFTRPrefix:      r.AFTRPrefix,
		EALength:        Or(r.EALength, 0),
		PSIDOffset:      Or(r.PSIDOffset, 6),
		PSID:            Or(r.PSID, 0),
		PSIDLength:      Or(r.PSIDLength, 0),
		SharingRatio:    Or(r.SharingRatio, 1),
		ContiguousPorts: Or(r.ContiguousPorts, 1),
		CEPrefixLength:  Or(r.CEPrefixLength, 0),
		Suffix:          Or(r.Suffix, 0),
		SuffixLength:    Or(r.SuffixLength, 0),
	}
}

// Compile returns the table's form of the binding, which must have an IPv4 address.
func (b *Binding) Compile() rules.Binding {
	return rules.Binding{
		IPv4:       b.IPv4.As4(),
		IPv6:       b.IPv6.As16(),
		BRAddress:  b.BRAddress.As16(),
		PSID:       uint16(Or(b.PSID, 0)),
		PSIDLength: uint8(Or(b.PSIDLength, 0)),
	}
}

// MappingOf returns the keys of a domain that say who holds which address and ports. That leaves out its
// bindings, its DHCP and how it treats packets.
func MappingOf(d *rules.Domain) Domain {
	mapping := Domain{
		Name:       d.Name,
		Mode:       d.Mode,
		DMR:        d.DMR,
		BRAddress:  d.BRAddress,
		AFTRPrefix: d.AFTRPrefix,
		PSIDOffset: unlessZero(d.PSIDOffset),
		IPv4Pools:  d.IPv4Pools,
		Rules:      convert(d.Rules, func(r *rules.Rule) Rule { return RuleOf(d.Mode, r) }),
	}
	switch {
	case d.LegacyIID:
		mapping.IID = LegacyIID
	case d.PlainIID:
		mapping.IID = PlainIID
	case d.IPv4IID:
		mapping.IID = IPv4IID
	}
	return mapping
}

// RuleOf returns a rule with the keys that its mode has. It spells out each default that is not zero.
func RuleOf(mode rules.Mode, r *rules.Rule) Rule {
	rule := Rule{
		IPv4Prefix:    r.IPv4Prefix,
		IPv6Prefix:    r.IPv6Prefix,
		GlobalPrefix:  r.GlobalPrefix,
		TransitPrefix: r.TransitPrefix,
		AFTRPrefix:    r.AFTRPrefix,
	}
	switch mode {
	case rules.MAPT, rules.MAPE:
		rule.EALength = new(r.EALength)
		rule.PSIDOffset = new(r.PSIDOffset)
		if r.PSIDLength > 0 {
			rule.PSID = new(r.PSID)
			rule.PSIDLength = new(r.PSIDLength)
		}
	case rules.DIVIPD, rules.DIVIPDE:
		rule.SharingRatio = new(r.SharingRatio)
		rule.ContiguousPorts = new(r.ContiguousPorts)
	case rules.FourViaSix, rules.FourRDT, rules.FourRDE:
		rule.CEPrefixLength = unlessZero(r.CEPrefixLength)
		if r.SuffixLength > 0 {
			rule.Suffix = new(r.Suffix)
			rule.SuffixLength = new(r.SuffixLength)
		}
	}
	return rule
}

func unlessZero(n int) *int {
	if n == 0 {
		return nil
	}
	return &n
}

// KnowsPortSets reports whether the relay can tell all the ports of each subscriber. In 4rd, a subscriber's prefix may
// have any length unless its rule says which.
func (d *Domain) KnowsPortSets() bool {
	is4rd := d.Mode == rules.FourRDT || d.Mode == rules.FourRDE || d.Mode == rules.FourViaSix
	return !is4rd || !slices.ContainsFunc(d.Rules, func(r Rule) bool { return Or(r.CEPrefixLength, 0) == 0 })
}

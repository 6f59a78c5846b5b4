// Package provision works out what the homes must be told, so that they agree with the relay. It writes that for Kea,
// or for any DHCPv6 server, and checks the config of a Kea against it.
package provision

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"softwired/internal/tools/provision/s46"
	"softwired/rules"
)

// A Relay is a table, as the homes must know it.
type Relay struct {
	table  *rules.Table
	offers []*offer
	pools  []pool // in the order of their prefixes, which do not overlap

	// Mesh has each home told all the rules of its domain, so that it reaches other homes without the relay.
	Mesh bool
	// IsLease reports whether a binding was made by DHCP, and so needs no provisioning. It may be nil.
	IsLease func(*rules.Binding) bool
}

// An offer is one rule.
type offer struct {
	s46.Rule
	domain  *rules.Domain
	number  int // in the domain, from 1
	summary rules.RuleSummary
	relay   netip.Prefix
}

// A pool is prefixes of one rule that may all be delegated.
type pool struct {
	netip.Prefix
	*offer
}

func (o *offer) String() string { return fmt.Sprintf("rule %d of domain %q", o.number, o.domain.Name) }

func (o *offer) delegatedLength() int { return o.IPv6Prefix.Bits() + o.EALength }

// hasOption reports whether DHCPv6 can tell a home a mode's rules.
func hasOption(mode rules.Mode) bool {
	return mode != rules.SAM && mode != rules.SIIT && mode != rules.SixRD
}

// New reads a table.
func New(t *rules.Table) *Relay {
	r := &Relay{table: t}
	for i, summary := range t.Summaries() {
		d := &t.Domains()[i]
		for j := 0; j < len(summary.Rules) && hasOption(d.Mode); j++ {
			r.offers = append(r.offers, newOffer(d, j, summary.Rules[j]))
		}
	}
	r.findPools()
	return r
}

func newOffer(d *rules.Domain, index int, s rules.RuleSummary) *offer {
	rule := &d.Rules[index]
	o := &offer{domain: d, number: index + 1, summary: s, relay: RelayEnd(d, rule)}
	o.Rule = s46.Rule{IPv6Prefix: s.Outer, IPv4Prefix: s.Inner, EALength: s.EALength}
	switch d.Mode {
	case rules.MAPT, rules.MAPE: // the PSID is mostly in the prefix
		o.Ports = s46.Ports{IsSent: true, Offset: rule.PSIDOffset}
		if s.EALength == 32-s.Inner.Bits() {
			o.Length, o.PSID = rule.PSIDLength, rule.PSID
		}
	case rules.DIVIPD, rules.DIVIPDE: // which reads its sharing ratio from the PSID's length
		o.Ports = s46.Ports{IsSent: true, Offset: s.Ports.Offset, Length: s.Ports.Length}
	}
	return o
}

// RelayEnd returns the prefix at which a rule's subscribers reach the relay.
func RelayEnd(d *rules.Domain, r *rules.Rule) netip.Prefix {
	return cmp.Or(r.AFTRPrefix, d.AFTRPrefix, d.DMR, netip.PrefixFrom(d.BRAddress, d.BRAddress.BitLen()))
}

// findPools leaves out of each rule what no home may get: the relay's own end, the prefixes of a narrower rule, and
// those whose IPv4 addresses a narrower rule has taken.
func (r *Relay) findPools() {
	_, taken6 := r.table.Prefixes()
	var taken4 []netip.Prefix
	for _, o := range r.offers {
		taken6 = append(taken6, o.IPv6Prefix)
		taken4 = append(taken4, o.IPv4Prefix)
	}
	slices.SortFunc(taken6, netip.Prefix.Compare)
	slices.SortFunc(taken4, netip.Prefix.Compare)
	for _, o := range r.offers {
		holes := within(taken6, o.IPv6Prefix)
		for _, lost := range within(taken4, o.IPv4Prefix) {
			holes = append(holes, extend(o.IPv6Prefix, lost, o.IPv4Prefix.Bits()))
		}
		for i, hole := range holes {
			holes[i] = netip.PrefixFrom(hole.Addr(), min(hole.Bits(), o.delegatedLength())).Masked()
		}
		for _, p := range subtract(o.IPv6Prefix, holes) {
			r.pools = append(r.pools, pool{p, o})
		}
	}
	slices.SortStableFunc(r.pools, func(a, b pool) int { return a.Compare(b.Prefix) })
}

// poolsIn returns the parts of a prefix that rules give out.
func (r *Relay) poolsIn(p netip.Prefix) (found []pool) {
	at, _ := slices.BinarySearchFunc(r.pools, p.Addr(), func(known pool, a netip.Addr) int {
		return known.Addr().Compare(a)
	})
	for _, known := range r.pools[max(at-1, 0):] {
		switch {
		case known.Overlaps(p) && known.Bits() < p.Bits():
			found = append(found, pool{p, known.offer})
		case known.Overlaps(p):
			found = append(found, known)
		case p.Addr().Less(known.Addr()):
			return found
		}
	}
	return found
}

// largestOption leaves room in a packet of 1,280 bytes for its headers, the identifiers, the prefix, two DNS servers,
// and what a DHCPv6 relay adds.
const largestOption = 1280 - 256

func newContainer(mode rules.Mode, relay netip.Prefix) *s46.Container {
	if mode.Translates() {
		return &s46.Container{Code: s46.CodeFor(mode), DMR: relay}
	}
	return &s46.Container{Code: s46.CodeFor(mode), BRs: []netip.Addr{relay.Addr()}}
}

// containerFor returns what the homes of a rule are told.
func (r *Relay) containerFor(own *offer) (*s46.Container, error) {
	c := newContainer(own.domain.Mode, own.relay)
	if own.summary.Ports.Ratio > 0 {
		return nil, fmt.Errorf("%s has a sharing ratio or a run of ports that is no power of two, "+
			"which DHCPv6 cannot tell a home; set those homes by hand", own)
	}
	if !r.Mesh {
		c.Rules = []s46.Rule{own.Rule}
		return c, nil
	}
	for _, o := range r.offers {
		if o.domain == own.domain {
			c.Rules = append(c.Rules, o.Rule)
			c.Rules[len(c.Rules)-1].IsForwarding = true
		}
	}
	if size := len(c.Value()); size > largestOption {
		return nil, fmt.Errorf("the %d rules of domain %q make an option of %d bytes, so a reply would not fit in "+
			"1,280; leave out --mesh, or split the domain", len(c.Rules), own.domain.Name, size)
	}
	return c, nil
}

// containerOfBinding returns what the home of a binding is told.
func (r *Relay) containerOfBinding(s *rules.Subscriber) *s46.Container {
	d := r.table.Domain(s.Domain)
	path := r.table.Find(rules.AddrFrom(s.InnerAddress), s.Ports.Ranges()[0][1]).Path
	c := newContainer(d.Mode, netip.PrefixFrom(r.table.Paths()[path].Relay.IP(), 128))
	c.Binding = &s46.Binding{
		IPv4: s.InnerAddress, Prefix: netip.PrefixFrom(s.OuterAddress, 64).Masked(),
		Ports: s46.Ports{IsSent: s.Ports.Length > 0, Offset: d.PSIDOffset, Length: s.Ports.Length, PSID: s.Ports.PSID},
	}
	if c.Binding.Source() != s.OuterAddress { // the home would not arrive at it by itself
		c.Binding.Prefix = s.Outer
	}
	return c
}

// bindingsIn returns the bindings in a prefix that the operator has made.
func (r *Relay) bindingsIn(p netip.Prefix) (found []rules.Subscriber) {
	for s := range r.table.BindingsIn(p) {
		b := rules.Binding{IPv4: s.InnerAddress.As4(), PSID: uint16(s.Ports.PSID), PSIDLength: uint8(s.Ports.Length)}
		if r.IsLease == nil || !r.IsLease(&b) {
			found = append(found, s)
		}
	}
	return found
}

// bindingsExcept returns all that the operator has made, but for those of some IPv6 addresses.
func (r *Relay) bindingsExcept(addresses map[netip.Addr]bool) []rules.Subscriber {
	all := r.bindingsIn(netip.MustParsePrefix("::/0"))
	return slices.DeleteFunc(all, func(s rules.Subscriber) bool { return addresses[s.OuterAddress] })
}

// Option returns what the homes in a prefix are told, which may be one home or a pool.
func (r *Relay) Option(p netip.Prefix) (*s46.Container, error) {
	p = p.Masked()
	switch bound := r.bindingsIn(p); {
	case len(bound) == 1:
		return r.containerOfBinding(&bound[0]), nil
	case len(bound) > 1:
		return nil, fmt.Errorf("%s has %d bindings, and each needs an option of its own; name one, such as %s",
			p, len(bound), bound[0].Outer)
	}
	pools := r.poolsIn(p)
	if len(pools) == 0 {
		return nil, fmt.Errorf("no rule or binding that DHCPv6 has an option for gives out %s; see softwired check", p)
	}
	for _, other := range pools {
		if other.offer != pools[0].offer {
			return nil, fmt.Errorf("%s spans %s and %s, which need different options; name each, such as %s",
				p, pools[0].offer, other.offer, other.Prefix)
		}
	}
	if p.Bits() < pools[0].IPv6Prefix.Bits() {
		return nil, fmt.Errorf("%s is wider than %s, so some of its homes would have no IPv4; name %s",
			p, pools[0].offer, pools[0].IPv6Prefix)
	}
	return r.containerFor(pools[0].offer)
}

// Package ce is the CE: the subscriber's end of a softwire, on a TUN device.
package ce

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/config"
	"softwired/internal/tools/lookup"
	"softwired/relay"
	"softwired/rules"
)

// A Softwire is what a prefix gets.
type Softwire struct {
	Prefix      netip.Prefix
	Table       *rules.Table
	Subscribers []rules.Subscriber // one for each inner family
	Unmeshed    []int              // as in relay.EdgeOptions
	CGN         netip.Addr         // is set if all IPv4 goes there untranslated, for want of an address
	AFTR        netip.Addr         // as DHCPv6 names it
}

// Derive works out a prefix's softwire. In a binding domain it has no subscribers if no binding is
// the prefix's: then DHCPv4 must bring one.
func Derive(ce *config.CE, table *rules.Table, prefix netip.Prefix) (*Softwire, error) {
	found, err := lookup.Find(table, prefix, rules.NoPort)
	s := &Softwire{Prefix: prefix, Table: table}
	if err != nil && leasingDomain(table) == nil {
		return nil, fmt.Errorf("[ce]: prefix: %w; check it against the rules", err)
	}
	for _, sub := range found {
		if sub.Mode == rules.SIIT && sub.Rule == 0 {
			return nil, fmt.Errorf("[ce]: prefix: no rule of domain %q maps %s; add one", sub.Domain, prefix)
		}
		if !slices.ContainsFunc(s.Subscribers, func(o rules.Subscriber) bool {
			return o.Domain != sub.Domain || o.Inner.Addr().Is4() == sub.Inner.Addr().Is4()
		}) {
			s.Subscribers = append(s.Subscribers, sub)
		}
	}
	if len(s.Subscribers) > 0 {
		return s, s.checkForwards(ce.Forwards)
	}
	return s, nil
}

// privateOnly returns a subscriber that has no IPv4 address but private ones, at the end of a tunnel.
func privateOnly(d *rules.Domain, own netip.Addr) rules.Subscriber {
	return rules.Subscriber{
		Domain: d.Name, Mode: d.Mode, Inner: netip.PrefixFrom(relay.B4(), 32), InnerAddress: relay.B4(),
		Outer: netip.PrefixFrom(own, own.BitLen()), OuterAddress: own,
	}
}

func leasingDomain(table *rules.Table) *rules.Domain {
	at := slices.IndexFunc(table.Domains(), func(d rules.Domain) bool { return d.Mode.HasBindings() })
	if at >= 0 {
		return &table.Domains()[at]
	}
	return nil
}

// ipv4 returns the subscriber that has IPv4 inside, or nil.
func (s *Softwire) ipv4() *rules.Subscriber {
	if at := slices.IndexFunc(s.Subscribers, func(sub rules.Subscriber) bool {
		return sub.Inner.Addr().Is4()
	}); at >= 0 {
		return &s.Subscribers[at]
	}
	return nil
}

func (s *Softwire) checkForwards(forwards []config.Forward) error {
	sub := s.ipv4()
	for i, f := range forwards {
		if sub == nil {
			return fmt.Errorf("[ce], forward %d: this softwire carries only IPv6, which needs no forwards; remove it",
				i+1)
		}
		if ranges := sub.Ports.Ranges(); !slices.ContainsFunc(ranges, func(r [2]int) bool {
			return r[0] <= f.Port && f.Port <= r[1]
		}) {
			return fmt.Errorf("[ce], forward %d: port %d is outside the port set; use one of %s", i+1, f.Port,
				strings.SplitN(lookup.PortText(sub.Ports.Count(), ranges[:min(len(ranges), 4)], ": "), ": ", 2)[1])
		}
	}
	return nil
}

// String sums the softwire up.
func (s *Softwire) String() string {
	if s.CGN.IsValid() {
		return fmt.Sprintf("%s has no address of its own, and uses the NAT at %s", s.Prefix, s.CGN)
	}
	var parts []string
	for _, sub := range s.Subscribers {
		parts = append(parts, fmt.Sprintf("%s gets %s with %d ports (PSID %d), at %s",
			s.Prefix, sub.Inner, sub.Ports.Count(), sub.Ports.PSID, sub.OuterAddress))
	}
	if len(parts) == 0 {
		return fmt.Sprintf("%s has no binding, so it asks for an address by DHCPv4 over IPv6", s.Prefix)
	}
	return strings.Join(parts, "; ")
}

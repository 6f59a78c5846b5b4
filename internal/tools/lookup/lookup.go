// Package lookup answers "who had this port?" and "what does this prefix get?".
package lookup

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/api"
	"softwired/rules"
)

// ShortestHome is the length of the largest prefix that is taken for one subscriber's.
const ShortestHome = 48

// find is Find, one subscriber at a time.
func find(t *rules.Table, p netip.Prefix, port int) (iter.Seq[rules.Subscriber], error) {
	if p.Addr().Is6() && p.Bits() < ShortestHome {
		all := t.BindingsIn(p)
		for range all {
			return all, nil
		}
	}
	found, err := Find(t, p, port)
	return slices.Values(found), err
}

// Subscriber returns the prefix, on the access network, of the one subscriber that a query names, and then what else
// that subscriber may have been known by. A home that has bindings is the whole prefix in which it can get more.
func Subscriber(t *rules.Table, text string) (prefixes []netip.Prefix, err error) {
	p, port, err := Parse(strings.TrimSpace(text))
	if err != nil {
		return nil, err
	}
	found, err := Find(t, p, port)
	if err != nil {
		return nil, err
	}
	first := found[0]
	home := first.Outer
	isAround := p.Contains(home.Addr()) && p.Bits() < home.Bits()
	isSeveral := slices.ContainsFunc(found, func(s rules.Subscriber) bool { return s.Outer != home })
	if isSeveral || isAround && first.Mode.HasBindings() && p.Bits() >= ShortestHome {
		home = p.Masked()
	}
	for _, d := range t.Domains() {
		if d.Name == first.Domain && d.DHCP.On() && home.Bits() >= d.DHCP.PrefixLength {
			return []netip.Prefix{d.DHCP.Subscriber(home.Addr()), home, first.Outer}, nil
		}
	}
	if isSeveral && p.Bits() < ShortestHome {
		return nil, fmt.Errorf("%s has %d bindings; name one subscriber, "+
			"by its address and port or its own prefix", p, len(found))
	}
	return []netip.Prefix{home, first.Outer}, nil
}

// Find tries the internet's side and then the access network's, and gives the more telling refusal.
func Find(t *rules.Table, p netip.Prefix, port int) ([]rules.Subscriber, error) {
	holder, err := t.Holder(p.Addr(), port)
	match := t.Find(rules.AddrFrom(p.Addr()), port)
	if err == nil && holder.Inner.Bits() > p.Bits() {
		err = errSeveral(p, holder.Domain)
	}
	if err == nil && match.Claimed {
		return []rules.Subscriber{holder}, nil
	}
	switch found, outerErr := t.Delegation(p); {
	case outerErr == nil:
		return found, nil
	case err == nil: // by the default of siit
		return []rules.Subscriber{holder}, nil
	case match.Claimed || match.Miss == rules.Reserved && p.Addr().Is4():
		return nil, err
	default:
		return nil, outerErr
	}
}

func errSeveral(p netip.Prefix, domain string) error {
	return fmt.Errorf("%s spans several subscribers of domain %q; ask for one address in it", p, domain)
}

// NewAnswer restates a subscriber. The port is one to draw, or rules.NoPort.
func NewAnswer(query string, s *rules.Subscriber, port int) api.Holder {
	a := briefAnswer(query, s, port)
	a.PortCount, a.Ports = s.Ports.Count(), s.Ports.Ranges()
	a.PrefixBits = prefixBits(s)
	a.PortBits = portBits(s.Ports, port)
	if s.Ports.GetsLowPorts() {
		a.AlsoPorts = [][2]int{{0, s.Ports.Floor - 1}}
	}
	return a
}

func briefAnswer(query string, s *rules.Subscriber, _ int) api.Holder {
	a := api.Holder{
		Query: query, Domain: s.Domain, Mode: string(s.Mode), Rule: s.Rule, AtLeast: s.AtLeast,
		PSID: s.Ports.PSID, PSIDLength: s.Ports.Length,
	}
	if !s.Mode.Translates() {
		a.TunnelEndpoint = s.OuterAddress
	}
	// The inner side comes last, and so wins if both are of one family.
	setSide(&a, s.Outer, s.OuterAddress)
	setSide(&a, s.Inner, s.InnerAddress)
	return a
}

func setSide(a *api.Holder, p netip.Prefix, address netip.Addr) {
	if address.Is6() {
		a.IPv6Prefix, a.IPv6Address = p, address
		return
	}
	a.IPv4, a.IPv4Prefix = address, p
	if p.IsSingleIP() {
		a.IPv4Prefix = netip.Prefix{}
	}
}

// Package lookup answers "who had this port?" and "what does this prefix get?".
package lookup

import (
	"cmp"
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

// Query takes an address and port, an address or a prefix, from either side of the relay.
// The error says why nobody holds it.
func Query(t *rules.Table, text string) ([]api.Holder, error) {
	holders, err := Holders(t, text)
	if err != nil {
		return nil, err
	}
	return slices.Collect(holders), nil
}

// Holders is Query, and makes each answer as it is wanted, since a short prefix may hold every binding.
func Holders(t *rules.Table, text string) (iter.Seq[api.Holder], error) {
	text = strings.TrimSpace(text)
	p, port, err := Parse(text)
	if err != nil {
		return nil, err
	}
	found, err := find(t, p, port)
	return func(yield func(api.Holder) bool) {
		for s := range found {
			a := NewAnswer(text, &s, port)
			if s.Mode.HasBindings() {
				at := slices.IndexFunc(t.Domains(), func(d rules.Domain) bool { return d.Name == s.Domain })
				a.Customer = t.Domains()[at].Customers.Of(bindingOf(&a))
			}
			if !yield(a) {
				return
			}
		}
	}, err
}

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

func bindingOf(a *api.Holder) *rules.Binding {
	return &rules.Binding{IPv4: a.IPv4.As4(), PSID: uint16(a.PSID), PSIDLength: uint8(a.PSIDLength)}
}

// AddCustomer names the customer of a binding that was made at run time, which no table carries.
func AddCustomer(a *api.Holder, customerOf func(*rules.Binding) (string, error)) error {
	if !rules.Mode(a.Mode).HasBindings() {
		return nil
	}
	b := bindingOf(a)
	b.IPv6 = a.IPv6Address.As16()
	customer, err := customerOf(b)
	a.Customer = cmp.Or(customer, a.Customer)
	return err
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

// Parse reads a query. An address is a prefix of full length, and the port may be rules.NoPort.
func Parse(text string) (netip.Prefix, int, error) {
	if both, err := netip.ParseAddrPort(text); err == nil { // the usual case comes first, since each error costs
		a := both.Addr().Unmap()
		return netip.PrefixFrom(a, a.BitLen()), int(both.Port()), nil
	}
	if p, err := netip.ParsePrefix(text); err == nil {
		return p, rules.NoPort, nil
	}
	port := rules.NoPort
	a, err := netip.ParseAddr(text)
	if err != nil {
		both, err := netip.ParseAddrPort(strings.Join(strings.Fields(text), ":"))
		if err != nil {
			return netip.Prefix{}, 0, fmt.Errorf("%.80q cannot be read; write an address and a port up to 65535, "+
				"as in 192.0.2.18:1232, or a prefix, as in 2001:db8:12:3400::/56", text)
		}
		a = both.Addr()
		port = int(both.Port())
	}
	a = a.Unmap()
	return netip.PrefixFrom(a, a.BitLen()), port, nil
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

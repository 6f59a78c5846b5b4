package relay

import (
	"cmp"
	"net/netip"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/rules"
)

// A Port is the relay's place on one link.
type Port struct {
	MAC                      [6]byte
	VLAN                     int // 0: untagged
	MTU                      int
	IPv4, IPv6               netip.Addr
	IPv4Gateway, IPv6Gateway netip.Addr
	GatewayMAC               [6]byte // if set, the gateways are not asked for theirs
	Hosted                   bool    // the host takes what comes for the port's addresses; see Engine.Divert
}

// A Link is one of any number of ways to the routers.
type Link struct {
	Port
	Carries pktio.Port // Internet, Access or both

	// Next hops besides those of the Port. One for IPv4 may be an IPv6 address (RFC 8950).
	IPv4Gateways, IPv6Gateways []netip.Addr
	// ProxyARP is a subnet in which the relay answers for its subscribers' addresses.
	ProxyARP netip.Prefix
}

func (l *Link) config() link.Config {
	gateways := func(first netip.Addr, more []netip.Addr) []netip.Addr {
		if first.IsValid() {
			return append([]netip.Addr{first}, more...)
		}
		return more
	}
	return link.Config{
		Carries:    l.Carries,
		MAC:        l.MAC,
		GatewayMAC: l.GatewayMAC,
		VLAN:       l.VLAN,
		MTU:        l.MTU,
		Hosted:     l.Hosted,
		ProxyARP:   l.ProxyARP,
		Addr:       [2]netip.Addr{l.IPv4, l.IPv6},
		Gateways:   [2][]netip.Addr{gateways(l.IPv4Gateway, l.IPv4Gateways), gateways(l.IPv6Gateway, l.IPv6Gateways)},
	}
}

// A Setup is a table and links, worked out for engines. Any number of them may share it.
type Setup struct{ fib *fib.FIB }

// NewSetup prepares a table for one link on each side. See NewLinkedSetup for previous.
func NewSetup(t *rules.Table, internet, access Port, previous *Setup) *Setup {
	return NewLinkedSetup(t, []Link{{Port: internet, Carries: pktio.Internet}, {Port: access, Carries: pktio.Access}},
		previous)
}

// NewLinkedSetup prepares a table for up to pktio.MaxLinks links, numbered from 1, which between them
// carry both sides. What previous, if not nil, learned of the same gateways is kept.
func NewLinkedSetup(t *rules.Table, links []Link, previous *Setup) *Setup {
	configs := make([]link.Config, len(links))
	for i := range links {
		configs[i] = links[i].config()
	}
	return &Setup{fib: fib.New(t, configs, cmp.Or(previous, &Setup{}).fib)}
}

func (s *Setup) link(number int) *link.Link { return &s.fib.Links.All[number-1] }

// Assume takes mac for that of a side's gateways until they say otherwise, for a replay that
// starts after they were asked.
func (s *Setup) Assume(port pktio.Port, mac [6]byte) {
	for _, l := range s.fib.Links.All {
		if l.Carries&port != 0 {
			l.Assume(header.ReadMAC(mac[:]))
		}
	}
}

// SetUp says whether a link's device is up. While it is not, other links get its traffic. It is safe
// to call while engines run, and holds for later setups too.
func (s *Setup) SetUp(link int, up bool) { s.link(link).SetUp(up) }

// Groups returns the multicast MACs that a link's device must take, for neighbour discovery.
func (s *Setup) Groups(link int) [][6]byte {
	var ends []rules.Addr
	for _, r := range s.fib.Adjacencies {
		if s.link(link).Carries&pktio.Access != 0 && !r.Relay.Is4() {
			ends = append(ends, r.Relay)
		}
	}
	return s.link(link).Groups(ends...)
}

// A Gateway is the state of one next hop.
type Gateway struct {
	Address netip.Addr // unset if only its MAC was given
	MAC     [6]byte    // zero until it first answers
	Alive   bool       // it answered lately, or its MAC is fixed
}

// Gateways returns the next hops of a side. It is safe to call while engines run.
func (s *Setup) Gateways(port pktio.Port, now time.Duration) (all []Gateway) {
	for _, l := range s.fib.Links.All {
		if l.Carries&port != 0 {
			all = append(all, s.LinkGateways(int(l.Number), now)...)
		}
	}
	return all
}

// LinkGateways returns the next hops of one link. It is safe to call while engines run.
func (s *Setup) LinkGateways(link int, now time.Duration) (all []Gateway) {
	for _, g := range s.link(link).Gateways(now) {
		all = append(all, Gateway(g))
	}
	return all
}

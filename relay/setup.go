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

// A Link is one of the relay's ways to the routers.
type Link struct {
	Carries    pktio.Port // Internet, Access or both
	MAC        [6]byte
	VLAN       int // 0: untagged
	MTU        int
	IPv4, IPv6 netip.Addr

	// A next hop for IPv4 may be an IPv6 address (RFC 8950).
	IPv4Gateways, IPv6Gateways []netip.Addr
	GatewayMAC                 [6]byte // if set, the gateways are not asked for theirs

	Hosted   bool         // the host takes what comes for the link's addresses; see Engine.Divert
	ProxyARP netip.Prefix // a subnet in which the relay answers for its subscribers' addresses
}

func (l *Link) config() link.Config {
	return link.Config{
		Carries:    l.Carries,
		MAC:        l.MAC,
		GatewayMAC: l.GatewayMAC,
		VLAN:       l.VLAN,
		MTU:        l.MTU,
		Hosted:     l.Hosted,
		ProxyARP:   l.ProxyARP,
		Addr:       [2]netip.Addr{l.IPv4, l.IPv6},
		Gateways:   [2][]netip.Addr{l.IPv4Gateways, l.IPv6Gateways},
	}
}

// A Setup is a table and links, worked out for engines. Any number of them may share it.
type Setup struct{ fib *fib.FIB }

// NewSetup prepares a table for up to pktio.MaxLinks links, numbered from 1, which between them
// carry both sides. What previous, if not nil, learned of the same gateways is kept.
func NewSetup(t *rules.Table, links []Link, previous *Setup) *Setup {
	configs := make([]link.Config, len(links))
	for i := range links {
		configs[i] = links[i].config()
	}
	return &Setup{fib: fib.New(t, configs, cmp.Or(previous, &Setup{}).fib)}
}

func (s *Setup) link(number int) *link.Link { return &s.fib.Links.All[number-1] }

// LinksOf returns the links that carry a side.
func (s *Setup) LinksOf(side pktio.Port) pktio.LinkSet { return s.fib.Links.Of(side) }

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

// Gateways returns the next hops of one link. It is safe to call while engines run.
func (s *Setup) Gateways(link int, now time.Duration) (all []Gateway) {
	for _, g := range s.link(link).Gateways(now) {
		all = append(all, Gateway(g))
	}
	return all
}

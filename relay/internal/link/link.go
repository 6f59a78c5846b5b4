// Package link is the relay's place on its Ethernet links: VLANs, ARP, neighbour discovery and next hops.
package link

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// A Config is what relay.Link says. Its arrays are by header.Family.
type Config struct {
	Carries         pktio.Port
	MAC, GatewayMAC [6]byte
	VLAN, MTU       int
	Addr            [2]netip.Addr
	Gateways        [2][]netip.Addr
	Hosted          bool
	ProxyARP        netip.Prefix
}

// A Link is a Config in the packet path's terms.
type Link struct {
	Number    uint8
	Carries   pktio.Port
	MAC       header.MAC
	VLAN      uint16
	MTU       int
	Hosted    bool
	Addr      [2]rules.Addr
	LinkLocal rules.Addr
	ProxyARP  netip.Prefix
	Patterns  [2]Pattern

	hops []*nextHop    // each once
	via  [2][]*nextHop // for the packets of each family
	down *atomic.Bool
}

// newLink keeps what previous, if not nil, knew of its device and of the same gateways.
func newLink(number int, c *Config, previous *Link) Link {
	mac := header.ReadMAC(c.MAC[:])
	fixed := header.ReadMAC(c.GatewayMAC[:])
	l := Link{
		Number:    uint8(number),
		Carries:   c.Carries,
		MAC:       mac,
		VLAN:      uint16(c.VLAN),
		MTU:       c.MTU,
		Hosted:    c.Hosted,
		ProxyARP:  c.ProxyARP,
		Addr:      [2]rules.Addr{rules.AddrFrom(c.Addr[header.V4]), rules.AddrFrom(c.Addr[header.V6])},
		LinkLocal: linkLocalOf(mac),
		down:      &atomic.Bool{},
	}
	if previous == nil {
		previous = &Link{down: l.down}
	}
	l.Patterns = [2]Pattern{newPattern(&l, false), newPattern(&l, true)}
	l.down = previous.down
	for f, gateways := range c.Gateways {
		if len(gateways) == 0 {
			gateways = []netip.Addr{{}} // its MAC may still be fixed, or assumed
		}
		for _, gateway := range gateways {
			addr := rules.AddrFrom(gateway)
			hop := l.hop(addr)
			if hop == nil {
				if hop = previous.hop(addr); hop == nil || hop.fixed != fixed {
					hop = newNextHop(addr, fixed)
				}
				l.hops = append(l.hops, hop)
			}
			l.via[f] = append(l.via[f], hop)
		}
	}
	return l
}

func (l *Link) hop(a rules.Addr) *nextHop {
	if at := slices.IndexFunc(l.hops, func(h *nextHop) bool { return h.addr == a }); at >= 0 {
		return l.hops[at]
	}
	return nil
}

// Owns reports whether a is one of the relay's addresses on this link.
func (l *Link) Owns(a rules.Addr) bool {
	return a != rules.Addr{} && (a == l.Addr[header.V4] || a == l.Addr[header.V6] || a == l.LinkLocal)
}

// IsGateway reports whether a is a next hop on this link.
func (l *Link) IsGateway(a rules.Addr) bool { return a != rules.Addr{} && l.hop(a) != nil }

// SetUp says whether the link's device is up. It is safe to call while workers run.
func (l *Link) SetUp(up bool) { l.down.Store(!up) }

// Side returns the side that the link carries, or if it carries both, the internet.
func (l *Link) Side() pktio.Port { return l.Carries & -l.Carries }

// HeaderLen returns the length of a frame's header.
func (l *Link) HeaderLen() int {
	if l.VLAN != 0 {
		return header.LinkRoom
	}
	return header.EthernetLen
}

// Frame writes a link header before the packet at an offset in buf, and returns where the frame starts.
func (l *Link) Frame(buf []byte, packet int, to header.MAC, etherType uint16) int {
	start := packet - l.HeaderLen()
	header.PutEthernet(buf[start:packet], to, l.MAC, l.VLAN, etherType)
	return start
}

// Emit adds a frame of the relay's own to b, ahead of the one with the index before.
func (l *Link) Emit(b *pktio.Burst, to header.MAC, etherType uint16, payload []byte, before int) {
	var room [header.LinkRoom]byte
	start := len(b.Arena)
	b.Arena = append(append(b.Arena, room[l.Frame(room[:], len(room), to, etherType):]...), payload...)
	b.Extras = append(b.Extras, pktio.Extra{
		Offset: uint32(start), Len: uint16(len(b.Arena) - start), Out: l.Side(), Link: l.Number, Before: uint16(before),
	})
}

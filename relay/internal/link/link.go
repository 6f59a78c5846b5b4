// Package link is the relay's place on its Ethernet links: VLANs, ARP, neighbour discovery and next hops.
package link

import (
	"net/netip"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// Config is relay.Port.
type Config struct {
	MAC                      [6]byte
	VLAN                     int
	MTU                      int
	IPv4, IPv6               netip.Addr
	IPv4Gateway, IPv6Gateway netip.Addr
	GatewayMAC               [6]byte
	Hosted                   bool
}

// A Link is a Config in the packet path's terms. Its arrays are by header.Family.
type Link struct {
	Port      pktio.Port
	MAC       header.MAC
	VLAN      uint16
	MTU       int
	Hosted    bool
	Addr      [2]rules.Addr
	LinkLocal rules.Addr
	Patterns  [2]Pattern

	gateway  [2]rules.Addr
	fixedMAC header.MAC
	learned  [2]*nextHop
}

// Links has the link of each port.
type Links [pktio.Access + 1]Link

// New returns the two links. What previous, if not nil, learned of the same gateways is kept.
func New(internet, access Config, previous *Links) (all Links) {
	for port, c := range map[pktio.Port]Config{pktio.Internet: internet, pktio.Access: access} {
		mac, l := header.ReadMAC(c.MAC[:]), &all[port]
		*l = Link{
			Port: port, MAC: mac, VLAN: uint16(c.VLAN), MTU: c.MTU, Hosted: c.Hosted, LinkLocal: linkLocalOf(mac),
			Addr:     [2]rules.Addr{rules.AddrFrom(c.IPv4), rules.AddrFrom(c.IPv6)},
			gateway:  [2]rules.Addr{rules.AddrFrom(c.IPv4Gateway), rules.AddrFrom(c.IPv6Gateway)},
			fixedMAC: header.ReadMAC(c.GatewayMAC[:]),
			learned:  [2]*nextHop{{}, {}},
		}
		l.Patterns = [2]Pattern{newPattern(l, false), newPattern(l, true)}
		for f, gateway := range l.gateway {
			if previous != nil && previous[port].gateway[f] == gateway {
				l.learned[f] = previous[port].learned[f]
			}
		}
	}
	return all
}

// Owns reports whether a is the address of either port.
func (all *Links) Owns(a rules.Addr) bool {
	f := header.Family(!a.Is4())
	return a != rules.Addr{} && (a == all[pktio.Internet].Addr[f] || a == all[pktio.Access].Addr[f])
}

// Owns reports whether a is one of the relay's addresses on this link.
func (l *Link) Owns(a rules.Addr) bool {
	return a != rules.Addr{} && (a == l.Addr[header.V4] || a == l.Addr[header.V6] || a == l.LinkLocal)
}

// IsGateway reports whether a is a next hop on this link.
func (l *Link) IsGateway(a rules.Addr) bool {
	return a != rules.Addr{} && a == l.gateway[header.Family(!a.Is4())]
}

// HeaderLen returns the length of a frame's header.
func (l *Link) HeaderLen() int {
	if l.VLAN != 0 {
		return header.EthernetLen + header.VLANTagLen
	}
	return header.EthernetLen
}

// NextHop returns the MAC of the gateway for a family, or 0 if that is not known.
func (l *Link) NextHop(v6 bool) header.MAC {
	if l.fixedMAC != 0 {
		return l.fixedMAC
	}
	return l.learned[header.Family(v6)].MAC()
}

// Frame writes a link header before p, and returns where in p's buffer the frame starts.
func (l *Link) Frame(p *header.Packet, to header.MAC) int {
	start := p.Start - l.HeaderLen()
	header.PutEthernet(p.Buf[start:p.Start], to, l.MAC, l.VLAN, p.EtherType())
	return start
}

// Emit adds a frame of the relay's own to b, ahead of the one with the index before.
func (l *Link) Emit(b *pktio.Burst, to header.MAC, etherType uint16, payload []byte, before int) {
	var room [header.LinkRoom]byte
	header.PutEthernet(room[:], to, l.MAC, l.VLAN, etherType)
	start := len(b.Arena)
	b.Arena = append(append(b.Arena, room[:l.HeaderLen()]...), payload...)
	b.Extras = append(b.Extras, pktio.Extra{Offset: uint32(start), Len: uint16(len(b.Arena) - start), Out: l.Port, Before: uint16(before)})
}

// Assume takes mac for that of the gateways until they say otherwise.
func (l *Link) Assume(mac header.MAC) {
	for _, g := range l.learned {
		g.Learn(Message{SenderMAC: mac}, -time.Hour)
	}
}

// Gateway is relay.Gateway.
type Gateway struct {
	Address netip.Addr
	MAC     [6]byte
	Alive   bool
}

// Gateways returns the state of the next hops. It is safe to call while workers run.
func (l *Link) Gateways(now time.Duration) (all []Gateway) {
	for f, addr := range l.gateway {
		if addr != (rules.Addr{}) {
			all = append(all, Gateway{Address: addr.IP(), Alive: l.fixedMAC != 0 || l.learned[f].Alive(now)})
			l.NextHop(f == header.V6).Put(all[len(all)-1].MAC[:])
		}
	}
	if len(all) == 0 && l.fixedMAC != 0 {
		all = []Gateway{{Alive: true}}
		l.fixedMAC.Put(all[0].MAC[:])
	}
	return all
}

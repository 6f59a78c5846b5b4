package relay

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/neighbor"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/xlat"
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

// A Setup is a table and two ports, worked out for engines. Any number of them may share it.
type Setup struct {
	table    *rules.Table
	sieve    *rules.Sieve
	lanes    []lane // for each path of the table
	names    []string
	links    [pktio.Access + 1]link
	carriers carrier         // all that are in use
	answerer *lane           // of the first domain with icmp_on_drop, or nil
	leasing  []*rules.Domain // those that relay DHCP
}

// A carrier is how packets cross the access network. Each is a bit, so that they add up to a set.
type carrier uint8

const (
	translated carrier = 1 << iota
	fourInSix
	fourInFour
	sixInFour
	sixInSix
)

// A lane is a path and its domain's policy. The fast path reads the fields up to the Path.
type lane struct {
	carrier  carrier
	upward   carrier   // the carrier, or 0 if packets from subscribers need the general path
	clamp    uint8     // TCPFlagSYN if the MSS is clamped
	df       uint16    // FlagDF if an IPv4 tunnel header always has it
	longest  [2]uint16 // inner packet that goes down uncut, without and with DF
	domain   int       // from 1
	shuffles dmrShuffles
	rules.Path

	mtu, lowestMTU     int
	mss                uint16
	hairpin            bool
	icmpOnDrop         bool
	innerFragmentation bool
	source             [2]rules.Addr // of the relay's own errors, by family
}

// A link is a Port in the packet path's terms. Its arrays are by family.
type link struct {
	mac       header.MAC
	vlan      uint16
	mtu       int
	hosted    bool
	addr      [2]rules.Addr
	linkLocal rules.Addr
	gateway   [2]rules.Addr
	fixedMAC  header.MAC
	learned   [2]*neighbor.Gateway
	patterns  [2]pattern
}

const (
	four = iota
	six
)

func family(v6 bool) int {
	if v6 {
		return six
	}
	return four
}

// dummySource is the source of errors when the relay has no IPv4 address (RFC 7600, 4.8).
var dummySource = rules.Addr{Lo: 192<<24 | 8}

// NewSetup prepares a table for the ports. What previous, if not nil, learned of the same gateways is kept.
func NewSetup(t *rules.Table, internet, access Port, previous *Setup) *Setup {
	s := &Setup{table: t, sieve: t.Sieve(), lanes: make([]lane, len(t.Paths())), names: []string{""}}
	s.links[pktio.Internet], s.links[pktio.Access] = newLink(internet), newLink(access)
	for port := pktio.Internet; previous != nil && port <= pktio.Access; port++ {
		for f, gateway := range s.links[port].gateway {
			if before := &previous.links[port]; before.gateway[f] == gateway {
				s.links[port].learned[f] = before.learned[f]
			}
		}
	}
	for i, d := range t.Domains() {
		if s.names = append(s.names, d.Name); d.DHCP.Server.IsValid() {
			s.leasing = append(s.leasing, &t.Domains()[i])
		}
	}
	if previous != nil && slices.Equal(s.names, previous.names) {
		s.names = previous.names // so that engines see at a glance that their counters stay put
	}
	for i, path := range t.Paths()[1:] {
		l := &s.lanes[i+1]
		*l = s.newLane(path, &t.Domains()[path.Domain])
		s.carriers |= l.carrier
		if l.icmpOnDrop && s.answerer == nil {
			s.answerer = l
		}
	}
	return s
}

func newLink(p Port) link {
	mac := header.ReadMAC(p.MAC[:])
	l := link{
		mac: mac, vlan: uint16(p.VLAN), mtu: p.MTU, hosted: p.Hosted, linkLocal: neighbor.LinkLocal(mac),
		addr:     [2]rules.Addr{rules.AddrFrom(p.IPv4), rules.AddrFrom(p.IPv6)},
		gateway:  [2]rules.Addr{rules.AddrFrom(p.IPv4Gateway), rules.AddrFrom(p.IPv6Gateway)},
		fixedMAC: header.ReadMAC(p.GatewayMAC[:]),
		learned:  [2]*neighbor.Gateway{{}, {}},
	}
	l.patterns = [2]pattern{newPattern(&l, false), newPattern(&l, true)}
	return l
}

func (l *link) headerLen() int {
	if l.vlan != 0 {
		return header.EthernetLen + header.VLANTagLen
	}
	return header.EthernetLen
}

func (s *Setup) newLane(path rules.Path, d *rules.Domain) lane {
	internet := &s.links[pktio.Internet]
	l := lane{
		Path: path, domain: path.Domain + 1, mtu: cmp.Or(d.MTU, s.links[pktio.Access].mtu), mss: uint16(d.TCPMSS),
		hairpin: !d.NoHairpin, icmpOnDrop: d.ICMPOnDrop, innerFragmentation: d.InnerFragmentation,
		source: [2]rules.Addr{cmp.Or(internet.addr[four], dummySource), cmp.Or(internet.addr[six], s.links[pktio.Access].addr[six])},
	}
	if d.ICMPSource.IsValid() {
		l.source[family(d.ICMPSource.Is6())] = rules.AddrFrom(d.ICMPSource)
	}
	if l.lowestMTU = cmp.Or(d.LowestIPv6MTU, l.mtu); d.LowestIPv6MTU == 0 && d.Mode == rules.SIIT {
		l.lowestMTU = header.IPv6MinMTU
	}
	l.lowestMTU = min(l.lowestMTU, l.mtu)
	if l.mss > 0 {
		l.clamp = header.TCPFlagSYN
	}

	room := uint16(l.mtu - tunnel.Overhead(path.Relay))
	l.longest = [2]uint16{room, room}
	switch {
	case path.Translates:
		l.carrier, l.longest = translated, [2]uint16{uint16(l.lowestMTU - xlat.Growth), uint16(l.mtu - xlat.Growth)}
		l.shuffles = newDMRShuffles(&path.DMR)
	case path.Inner6 && path.Relay.Is4():
		l.carrier = sixInFour
		if tunnel.SetsDF(l.mtu) {
			l.df = header.FlagDF
		}
	case path.Inner6:
		l.carrier = sixInSix
	case path.Relay.Is4():
		l.carrier = fourInFour
	default:
		l.carrier = fourInSix
	}
	if !path.Barred && !path.Crowded {
		l.upward = l.carrier
	}
	return l
}

// nextHop returns the MAC of the link's gateway for a family, or 0 if that is not known.
func (l *link) nextHop(f int) header.MAC {
	if l.fixedMAC != 0 {
		return l.fixedMAC
	}
	return l.learned[f].MAC()
}

func (l *link) owns(a rules.Addr) bool {
	return a != rules.Addr{} && (a == l.addr[four] || a == l.addr[six] || a == l.linkLocal)
}

// owns reports whether a is the address of either port.
func (s *Setup) owns(a rules.Addr) bool {
	f := family(!a.Is4())
	return a != rules.Addr{} && (a == s.links[pktio.Internet].addr[f] || a == s.links[pktio.Access].addr[f])
}

// Assume takes mac for that of the port's gateways until they say otherwise, for a replay that
// starts after they were asked.
func (s *Setup) Assume(port pktio.Port, mac [6]byte) {
	for _, g := range s.links[port].learned {
		g.Learn(neighbor.Message{SenderMAC: header.ReadMAC(mac[:])}, -time.Hour)
	}
}

// A Gateway is the state of one next hop.
type Gateway struct {
	Address netip.Addr // unset if only its MAC was given
	MAC     [6]byte    // zero until it first answers
	Alive   bool       // it answered lately, or its MAC is fixed
}

// Gateways returns the next hops of a port. It is safe to call while engines run.
func (s *Setup) Gateways(port pktio.Port, now time.Duration) (all []Gateway) {
	l := &s.links[port]
	for f, addr := range l.gateway {
		if addr != (rules.Addr{}) {
			all = append(all, Gateway{Address: addr.IP(), Alive: l.fixedMAC != 0 || l.learned[f].Alive(now)})
			l.nextHop(f).Put(all[len(all)-1].MAC[:])
		}
	}
	if len(all) == 0 && l.fixedMAC != 0 {
		all = []Gateway{{Alive: true}}
		l.fixedMAC.Put(all[0].MAC[:])
	}
	return all
}

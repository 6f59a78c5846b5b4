package hostif

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/google/gopacket/layers"
	lru "github.com/hashicorp/golang-lru/v2"

	"softwired/internal/config"
	"softwired/internal/config/model"
)

const (
	portBGP, portDHCP    = 179, 67
	portBFD, portBFDEcho = 3784, 3785
	portMultihopBFD      = 4784

	mostFlows = 1 << 16
	// A flow is forgotten once the host has sent nothing for this long. The times are those of Linux's conntrack.
	tcpSilence, otherSilence = 5 * 24 * time.Hour, 3 * time.Minute
)

// A flow is as the host sees it.
type flow struct {
	protocol    layers.IPProtocol
	own, remote netip.AddrPort
}

// A firewall keeps the internet and the homes, which can all reach a link's addresses, from the host's services.
type firewall struct {
	rules   atomic.Pointer[openings]
	started *lru.Cache[flow, time.Time] // when the host last sent
}

// openings are what a config lets in.
type openings struct {
	link        *config.Link
	dhcpServers []netip.AddrPort
}

func newFirewall() *firewall {
	started, _ := lru.New[flow, time.Time](mostFlows) // only a size below 1 fails
	return &firewall{started: started}
}

// noteSent lets in the replies to a packet of the host's.
func (w *firewall) noteSent(etherType uint16, packet []byte, now time.Time) {
	f, kind := readFlow(etherType, packet)
	f.own, f.remote = f.remote, f.own
	if kind == whole && !w.rules.Load().admit(f) {
		w.started.Add(f, now)
	}
}

func (w *firewall) admits(etherType uint16, packet []byte, now time.Time) bool {
	f, kind := readFlow(etherType, packet)
	if kind != whole {
		return kind == harmless
	}
	silence := otherSilence
	if f.protocol == layers.IPProtocolTCP {
		silence = tcpSilence
	}
	sent, isReply := w.started.Peek(f)
	return isReply && now.Sub(sent) < silence || w.rules.Load().admit(f)
}

// admit reports whether anybody may start a flow.
func (o *openings) admit(f flow) bool {
	from := f.remote.Addr()
	port := f.own.Port()
	switch f.protocol {
	case layers.IPProtocolICMPv4, layers.IPProtocolICMPv6:
		return true
	case layers.IPProtocolOSPF:
		return o.isNeighbor(from)
	case layers.IPProtocolTCP:
		return port == portBGP && o.isNeighbor(from) || o.isOpen(from, port)
	case layers.IPProtocolUDP:
		isBFD := port == portBFD || port == portBFDEcho || port == portMultihopBFD
		isServer := slices.ContainsFunc(o.dhcpServers, func(a netip.AddrPort) bool { return a.Addr() == from })
		return isBFD && o.isNeighbor(from) || port == portDHCP && isServer || o.isOpen(from, port)
	}
	return false
}

func (o *openings) isNeighbor(a netip.Addr) bool {
	l := o.link
	isInSubnet := netip.PrefixFrom(l.IPv4, l.IPv4Length).Contains(a) ||
		netip.PrefixFrom(l.IPv6, l.IPv6Length).Contains(a)
	isGateway := slices.Contains(l.IPv4Gateways, a) || slices.Contains(l.IPv6Gateways, a)
	// With proxy_arp, the subnet has subscribers in it.
	return isGateway || a.IsLinkLocalUnicast() || isInSubnet && !l.ProxyARP.Contains(a)
}

func (o *openings) isOpen(from netip.Addr, port uint16) bool {
	hasPort := func(r model.PortRange) bool { return r[0] <= port && port <= r[1] }
	hasSource := func(p netip.Prefix) bool { return p.Contains(from) }
	sources := o.link.HostSources
	return slices.ContainsFunc(o.link.HostPorts, hasPort) &&
		(len(sources) == 0 || slices.ContainsFunc(sources, hasSource))
}

// A packetKind says what readFlow could make of a packet.
type packetKind int

const (
	unreadable packetKind = iota
	harmless              // ARP, or a later fragment, which is of no use without its first
	whole
)

// readFlow reads a packet as one that comes to the host.
func readFlow(etherType uint16, packet []byte) (f flow, kind packetKind) {
	const ipv4Len, ipv6Len, offsetMask4, offsetMask6 = 20, 40, 0x1fff, 0xfff8
	be := binary.BigEndian
	var from, to netip.Addr
	switch kind := layers.EthernetType(etherType); {
	case kind == layers.EthernetTypeARP:
		return f, harmless
	case kind == layers.EthernetTypeIPv4 && len(packet) >= ipv4Len:
		if be.Uint16(packet[6:])&offsetMask4 != 0 {
			return f, harmless
		}
		from, to = netip.AddrFrom4([4]byte(packet[12:])), netip.AddrFrom4([4]byte(packet[16:]))
		f.protocol = layers.IPProtocol(packet[9])
		packet = packet[min(4*int(packet[0]&15), len(packet)):]
	case kind == layers.EthernetTypeIPv6 && len(packet) >= ipv6Len:
		from, to = netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:]))
		f.protocol = layers.IPProtocol(packet[6])
		packet = packet[ipv6Len:]
		if f.protocol == layers.IPProtocolIPv6Fragment && len(packet) >= 8 {
			if be.Uint16(packet[2:])&offsetMask6 != 0 {
				return f, harmless
			}
			f.protocol = layers.IPProtocol(packet[0])
			packet = packet[8:]
		}
	default:
		return f, unreadable
	}

	var fromPort, toPort uint16
	switch f.protocol {
	case layers.IPProtocolTCP, layers.IPProtocolUDP, layers.IPProtocolSCTP:
		if len(packet) < 4 {
			return f, unreadable
		}
		fromPort = be.Uint16(packet)
		toPort = be.Uint16(packet[2:])
	case layers.IPProtocolIPv6HopByHop, layers.IPProtocolIPv6Routing, layers.IPProtocolIPv6Destination,
		layers.IPProtocolIPv6Fragment: // these could hide the ports
		return f, unreadable
	}
	f.remote = netip.AddrPortFrom(from, fromPort)
	f.own = netip.AddrPortFrom(to, toPort)
	return f, whole
}

package border

import (
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// DHCPv4 over IPv6 comes to the first of these ports as the draft has it, or to the second as RFC 7341 does.
const (
	dhcp4Port = 67
	dhcp6Port = 547
)

func (r *Router) isDHCP(p *header.Packet) bool {
	_, port := p.Ports()
	takesDHCP := len(r.fib.DHCPDomains) > 0 && r.inLink.Carries&pktio.Access != 0
	isWholeUDP := p.V6 && p.Proto == header.ProtoUDP && !p.IsFragment()
	return takesDHCP && isWholeUDP && (port == dhcp4Port || port == dhcp6Port) && !p.Src.Martian()
}

// isDHCPInTunnel reports whether inner, which came in outer, may be a client's renewal. It comes from port 68,
// which a shared address does not have, so the IPv6 source alone says whose it is.
func (r *Router) isDHCPInTunnel(outer, inner *header.Packet) bool {
	const everybody = 1<<32 - 1
	if len(r.fib.DHCPDomains) == 0 || !outer.V6 || inner.V6 || inner.Proto != header.ProtoUDP {
		return false
	}
	_, port := inner.Ports()
	if port != dhcp4Port || inner.IsFragment() || inner.HeaderLen() != header.IPv4Len {
		return false
	}
	return inner.Dst.Lo == everybody || r.fib.IsDHCPServer(inner.Dst)
}

// dhcp hands the request in p to the control plane, for the first domain that it can be meant for and that allows
// its source. udp is p itself, or the packet in its tunnel.
func (r *Router) dhcp(p, udp *header.Packet) verdict.Verdict {
	const relayForward = 12
	v := verdict.NotServed
	datagram := header.UDP(udp.Payload())
	_, port := udp.Ports()
	relayed := port == dhcp6Port && len(datagram) > header.UDPLen && datagram[header.UDPLen] == relayForward
	for _, d := range r.fib.DHCPDomains {
		if p.Dst != rules.AddrFrom(d.BRAddress) && !r.fib.Links.Owns(p.Dst) {
			continue
		}
		each := r.policy.Rates.DHCP.Each
		if relayed {
			each = r.policy.Rates.DHCP.All // it speaks for many
		}
		switch {
		case relayed && !r.trustsDHCPRelay(d, p.Src), !relayed && !d.Allows(p.Src.IP()):
			v = verdict.SourceNotAllowed
			continue
		case !r.budgets.dhcp.Allow(r.policy.Rates.DHCP.All, each, r.senderHash(p.Src), r.now):
			return verdict.RateLimited
		case len(datagram) < header.UDPLen,
			(udp.V6 || datagram.Checksum() != 0) &&
				header.Pseudo(udp.Src, udp.Dst, udp.Proto, len(datagram)).Bytes(datagram).Checksum() != 0:
			return verdict.BadChecksum
		}
		p.HasID = false
		p.WriteHeader() // with no extension headers
		return r.puntPacket(PuntedPacket{EtherType: header.TypeIPv6, Packet: p.Bytes(), Domain: d.Name})
	}
	return v
}

// trustsDHCPRelay reports whether a is a DHCPv6 relay, which may speak for any subscriber: a router on the
// link, or one that the domain names.
func (r *Router) trustsDHCPRelay(d *rules.Domain, a rules.Addr) bool {
	return r.inLink.IsGateway(a) || a.Hi == r.inLink.Addr[header.V6].Hi ||
		slices.ContainsFunc(d.DHCP.Relays[:], func(p netip.Prefix) bool { return p.Contains(a.IP()) })
}

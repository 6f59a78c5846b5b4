package replay

import (
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"softwired/internal/config"
	"softwired/internal/tools/capture"
	"softwired/pktio"
	"softwired/rules"
)

// isOutgoing reports whether a relay sent a frame, rather than received it. The MACs tell, once the config or
// an earlier frame has shown which is the relay's. Until then it goes by the addresses.
func (s *side) isOutgoing(c *config.Config, on *inLink, p *capture.Packet) bool {
	if len(p.Frame) < macs {
		return false
	}
	if p.Way == capture.Sent && !isAimedAtRelay(c, on, p) {
		return true
	}
	to := [6]byte(p.Frame)
	from := [6]byte(p.Frame[6:])
	own := s.relayMAC
	if !on.anyMAC {
		own = on.MAC
	}
	if !p.Bare && own != [6]byte{} && (to == own || from == own) {
		return to != own
	}
	src, dst := addressesOf(p.Frame)
	fromRelay := isRelays(c, on.Carries, src)
	toRelay := isRelays(c, on.Carries, dst)
	if toRelay && !fromRelay && to[0]&1 == 0 {
		s.relayMAC = to
	}
	return fromRelay && !toRelay && !translatesAnyWay(c)
}

// isAimedAtRelay reports whether a frame can only be on its way to a relay. One that the capturing machine sent
// is then from a capture on a router or a CE.
func isAimedAtRelay(c *config.Config, on *inLink, p *capture.Packet) bool {
	src, dst := addressesOf(p.Frame)
	return isRelays(c, on.Carries, dst) && !isRelays(c, on.Carries, src) && !translatesAnyWay(c)
}

// translatesAnyWay reports whether the relay may forward between any two addresses, whichever way.
func translatesAnyWay(c *config.Config) bool {
	return slices.ContainsFunc(c.Domains, func(d rules.Domain) bool { return d.Mode == rules.SIIT })
}

// isRelays reports whether a router on a link that carries these sides would send a's packets to the relay.
func isRelays(c *config.Config, sides pktio.Port, a netip.Addr) bool {
	if !a.IsValid() {
		return false
	}
	isOwn := slices.ContainsFunc(c.Links, func(l config.Link) bool { return a == l.IPv4 || a == l.IPv6 })
	isSubscribers := sides&pktio.Internet != 0 && c.Table.Find(rules.AddrFrom(a), rules.NoPort).Claimed
	isEndpoint := sides&pktio.Access != 0 && c.Table.Endpoint(rules.AddrFrom(a)) != 0
	return isOwn || isSubscribers || isEndpoint
}

func addressesOf(frame []byte) (src, dst netip.Addr) {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	var from, to []byte
	if ip := packet.NetworkLayer(); ip != nil {
		from = ip.NetworkFlow().Src().Raw()
		to = ip.NetworkFlow().Dst().Raw()
	} else if arp, ok := packet.Layer(layers.LayerTypeARP).(*layers.ARP); ok {
		from, to = arp.SourceProtAddress, arp.DstProtAddress
	}
	src, _ = netip.AddrFromSlice(from)
	dst, _ = netip.AddrFromSlice(to)
	return src, dst
}

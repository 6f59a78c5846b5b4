//go:build linux

package load

import (
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/google/gopacket/layers"

	"softwired/internal/config"
	"softwired/internal/tools/craft"
	"softwired/pktio"
)

// A router is the tester's part on one side of the relay: it has the addresses of that link's gateways.
type router struct {
	side     pktio.Port
	link     *config.Link
	mac      [6]byte
	relayMAC atomic.Pointer[[6]byte] // nil until it is known
}

func newRouter(side pktio.Port, link *config.Link, deviceMAC [6]byte) *router {
	r := &router{side: side, link: link, mac: cmp.Or(link.GatewayMAC, deviceMAC)}
	if link.MAC != [6]byte{} {
		r.relayMAC.Store(&link.MAC)
	}
	return r
}

func (r *router) to(mac [6]byte) craft.Link {
	return craft.Link{Dst: mac, Src: r.mac, VLAN: r.link.VLAN}
}

func (r *router) toRelay() craft.Link { return r.to(*r.relayMAC.Load()) }

func (r *router) addresses() []netip.Addr {
	return slices.Concat(r.link.IPv4Gateways, r.link.IPv6Gateways)
}

// owns reports whether a frame was sent to this router.
func (r *router) owns(frame []byte) bool {
	link, _, _ := craft.Unframe(frame)
	return link.Dst == r.mac && link.VLAN == r.link.VLAN
}

// Where things are in ARP (RFC 826) and in neighbour discovery (RFC 4861).
const (
	arpOperation, arpSender, arpTarget, arpLen = 7, 14, 24, 28

	discoveryTarget, discoveryLen    = 8, 24
	sourceMACOption, targetMACOption = 1, 2
	routerSolicitedOverride          = 0xe0000000
)

// solicit returns the frames that ask for the relay's MAC.
func (r *router) solicit() (frames [][]byte) {
	for _, own := range r.addresses() {
		if own.Is4() && r.link.IPv4.IsValid() {
			broadcast := r.to([6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
			frames = append(frames, broadcast.ARP(layers.ARPRequest, own, r.link.IPv4))
		}
		if own.Is6() && r.link.IPv6.IsValid() {
			t := r.link.IPv6.As16()
			group := netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, t[13], t[14], t[15]})
			body := slices.Concat(t[:], []byte{sourceMACOption, 1}, r.mac[:])
			packet := craft.IP{Src: own, Dst: group, TTL: 255}.ICMP(layers.ICMPv6TypeNeighborSolicitation, 0, 0, body)
			frames = append(frames, r.to([6]byte{0x33, 0x33, 0xff, t[13], t[14], t[15]}).Frame(packet))
		}
	}
	return frames
}

// hear learns the relay's MAC from a frame, and returns any answer to it.
func (r *router) hear(frame []byte) (answer []byte) {
	from, kind, body := craft.Unframe(frame)
	switch {
	case from.VLAN != r.link.VLAN:
		return nil
	case kind == layers.EthernetTypeARP && len(body) >= arpLen:
		return r.hearARP(from.Src, body)
	case kind == layers.EthernetTypeIPv6:
		return r.hearDiscovery(from.Src, body)
	}
	return nil
}

func (r *router) hearARP(from [6]byte, body []byte) (answer []byte) {
	sender := netip.AddrFrom4([4]byte(body[arpSender:]))
	target := netip.AddrFrom4([4]byte(body[arpTarget:]))
	if sender == r.link.IPv4 {
		r.relayMAC.CompareAndSwap(nil, &from)
	}
	if body[arpOperation] != layers.ARPRequest || !slices.Contains(r.addresses(), target) {
		return nil
	}
	return r.to(from).ARP(layers.ARPReply, target, sender)
}

func (r *router) hearDiscovery(from [6]byte, packet []byte) (answer []byte) {
	p, err := craft.Read(packet)
	if err != nil || p.Proto != layers.IPProtocolICMPv6 || len(p.Payload) < discoveryLen {
		return nil
	}
	target := netip.AddrFrom16([16]byte(p.Payload[discoveryTarget:]))
	if p.Payload[0] == layers.ICMPv6TypeNeighborAdvertisement && target == r.link.IPv6 {
		r.relayMAC.CompareAndSwap(nil, &from)
	}
	if p.Payload[0] != layers.ICMPv6TypeNeighborSolicitation || !slices.Contains(r.addresses(), target) {
		return nil
	}
	body := slices.Concat(target.AsSlice(), []byte{targetMACOption, 1}, r.mac[:])
	header := craft.IP{Src: target, Dst: p.Src, TTL: 255}
	return r.to(from).Frame(header.ICMP(layers.ICMPv6TypeNeighborAdvertisement, 0, routerSolicitedOverride, body))
}

package rig

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/google/gopacket/layers"

	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/rules"
)

// specialAddresses lie on either side of each edge of the ranges that a router treats apart.
var specialAddresses = []string{
	"0.0.0.1", "0.255.255.255", "1.0.0.0", "126.255.255.255", "127.0.0.1", "128.0.0.0",
	"169.253.255.255", "169.254.0.0", "169.254.255.255", "169.255.0.0",
	"191.255.255.255", "192.0.0.0", "192.0.0.9", "192.0.0.170", "192.0.0.255", "192.0.1.0",
	"223.255.255.255", "224.0.0.0", "255.255.255.255",
	"::", "::1", "::ffff:10.2.3.4", "1fff::1", "2000::1", "3fff:ffff::1", "4000::1",
	"2001::1", "2001:10::1", "2001:1ff::1", "2001:200::1",
	"fe7f::1", "fe80::1", "febf::1", "fec0::1", "ff02::1",
}

// BoundaryFrames returns frames for the rig's table that are each just right or just wrong in one way.
// Random damage seldom finds those.
func BoundaryFrames(r *Rig, random *rand.Rand) map[pktio.Port][][]byte {
	frames := map[pktio.Port][][]byte{}
	add := func(from pktio.Port, packets ...[]byte) {
		for _, packet := range packets {
			frames[from] = append(frames[from], r.Link(from).Frame(packet))
		}
	}
	usual := Flows(r, r.Table, 2, random)
	for _, f := range slices.Concat(usual, oddEnds(r, usual[0], usual[1].Subscriber.Addr())) {
		add(Internet, f.Down(64).In)
		add(Access, f.Up(64).In)
	}
	f := usual[0]
	for _, size := range boundarySizes() {
		down := f.Down(size).In
		add(Internet, down, down[:len(down)-1], Edited(down, 6, down[6]&^0x40)) // for IPv4, the last has no DF
		add(Access, f.Up(size).In)
	}
	for _, build := range smallPackets {
		down, up := f.Both(func(h craft.IP, src, dst int) [][]byte {
			return [][]byte{build(h, src, dst, int(f.Subscriber.Port()))}
		})
		add(Internet, eachByteWrong(down[0].In)...)
		add(Access, eachByteWrong(up[0].In)...)
	}
	remote, subscriber := int(f.Remote.Port()), int(f.Subscriber.Port())
	inner := craft.IP{Src: f.Subscriber.Addr(), Dst: f.Remote.Addr()}
	outer := craft.IP{Src: f.CE, Dst: f.Relay}
	add(Internet, boundaryErrors(reversed(inner), remote, subscriber)...)
	if f.Translates {
		add(Access, boundaryErrors(outer, subscriber, remote)...)
	} else {
		for _, packet := range boundaryErrors(inner, subscriber, remote) {
			add(Access, outer.Tunnel(packet))
		}
	}
	for from := range frames {
		for at := range 14 {
			frame := slices.Clone(frames[from][0])
			frame[at] ^= 2
			frames[from] = append(frames[from], frame)
		}
	}
	return frames
}

// smallPackets have nothing after their transport header, so that any shorter length cuts into it.
var smallPackets = []func(h craft.IP, src, dst, id int) []byte{
	func(h craft.IP, src, dst, _ int) []byte { return h.TCP(src, dst, nil) },
	func(h craft.IP, src, dst, _ int) []byte { return h.SYN(src, dst, 1460) },
	func(h craft.IP, src, dst, _ int) []byte { return h.UDP(src, dst, nil) },
	func(h craft.IP, src, dst, _ int) []byte { return craft.WithoutChecksum(h.UDP(src, dst, nil)) },
	func(h craft.IP, _, _, id int) []byte { return h.Ping(id, nil) },
	func(h craft.IP, _, _, _ int) []byte { return emptyReply(h) },
	func(h craft.IP, src, dst, _ int) []byte { return portUnreachable(h, reversed(h).UDP(dst, src, nil)) },
}

// emptyReply returns an echo reply that in IPv4 is nothing but zeros, apart from its checksum.
func emptyReply(h craft.IP) []byte {
	if h.Src.Is6() {
		return h.ICMP(layers.ICMPv6TypeEchoReply, 0, 0, nil)
	}
	return h.ICMP(layers.ICMPv4TypeEchoReply, 0, 0, nil)
}

func reversed(h craft.IP) craft.IP { return craft.IP{Src: h.Dst, Dst: h.Src} }

func portUnreachable(h craft.IP, quote []byte) []byte {
	if h.Src.Is6() {
		return h.ICMP(layers.ICMPv6TypeDestinationUnreachable, layers.ICMPv6CodePortUnreachable, 0, quote)
	}
	return h.ICMP(layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodePort, 0, quote)
}

// boundaryErrors returns ICMP errors with good checksums, which h sends about a packet that came to it.
// They have each type and code, each byte of the quote wrong, and quotes that end around each length that matters.
func boundaryErrors(h craft.IP, src, dst int) (all [][]byte) {
	for _, quote := range eachByteWrong(reversed(h).TCP(dst, src, nil)) {
		all = append(all, portUnreachable(h, quote))
	}
	long := reversed(h).TCP(dst, src, Data(1400))
	for n := range 20 {
		for _, from := range []int{20, 40, 60, 555, 1200, 1220} {
			all = append(all, portUnreachable(h, long[:from+n]))
		}
	}
	for kind := range uint8(13) {
		for code := range uint8(17) {
			all = append(all, h.ICMP(kind, code, 0, long[:68]))
		}
	}
	return all
}

// boundarySizes returns the lengths around each usual MTU, less what each carrier adds.
func boundarySizes() (sizes []int) {
	for _, mtu := range []int{1280, 1300, 1400, 1500} {
		for _, overhead := range []int{0, 20, 40} {
			sizes = append(sizes, mtu-overhead, mtu-overhead+1)
		}
	}
	return sizes
}

// oddEnds returns flows that are like f, but for one end: the remote host, or the subscriber.
func oddEnds(r *Rig, f traffic.Flow, neighbor netip.Addr) (flows []traffic.Flow) {
	addresses := []netip.Addr{neighbor, f.Relay}
	for _, port := range r.Ports[Internet:] {
		addresses = append(addresses, port.IPv4, port.IPv6)
	}
	for _, text := range specialAddresses {
		addresses = append(addresses, Addr(text))
	}
	if f.Relay.Is4() { // these two lead back into the tunnel, by 6to4 and by ISATAP (RFC 6324)
		end := f.Relay.As4()
		addresses = append(addresses,
			netip.AddrFrom16([16]byte{0x20, 0x02, end[0], end[1], end[2], end[3], 15: 1}),
			netip.AddrFrom16([16]byte{0x26, 0x00, 10: 0x5e, 0xfe, end[0], end[1], end[2], end[3]}))
	}
	add := func(subscriber, remote netip.AddrPort) {
		if subscriber.Addr().Is4() == remote.Addr().Is4() {
			odd, _ := traffic.Between(r.Table, subscriber, remote)
			if odd.CE.Is4() == f.CE.Is4() && odd.Relay.Is4() == f.Relay.Is4() {
				flows = append(flows, odd)
			}
		}
	}
	for _, a := range addresses {
		add(f.Subscriber, netip.AddrPortFrom(a, f.Remote.Port()))
		add(netip.AddrPortFrom(a, f.Subscriber.Port()), f.Remote)
		// A subscriber who has this address on the access network.
		holders, _ := r.Table.Delegation(netip.PrefixFrom(a, a.BitLen()))
		for _, s := range holders {
			add(netip.AddrPortFrom(s.InnerAddress, lastPort(s.Ports)), f.Remote)
		}
	}
	return flows
}

func lastPort(set rules.PortSet) uint16 {
	ranges := set.Ranges()
	return uint16(ranges[len(ranges)-1][1])
}

// eachByteWrong returns a packet, and then that packet with each byte changed in a few ways.
// The checksums of its IPv4 headers are made good again, but for one of the ways.
func eachByteWrong(packet []byte) [][]byte {
	all := [][]byte{packet, packet[:len(packet)-1]}
	for at, b := range packet {
		for _, value := range []byte{0, 1, 2, b - 1, b + 1, b ^ 0x10, b ^ 0x20, b ^ 0x80} {
			wrong := slices.Clone(packet)
			wrong[at] = value
			all = append(all, MendAll(wrong))
		}
		unmended := slices.Clone(packet)
		unmended[at] ^= 4
		all = append(all, unmended)
	}
	// A tunnel packet whose two lengths agree, but cut into the transport header.
	if p, _ := craft.Read(packet); p.IsTunnel() {
		inner := slices.Clone(p.Payload[:len(p.Payload)-1])
		length := inner[2:]
		if inner[0]>>4 == 6 {
			length = inner[4:]
		}
		binary.BigEndian.PutUint16(length, binary.BigEndian.Uint16(length)-1)
		all = append(all, p.Tunnel(craft.Mend(inner)))
	}
	return all
}

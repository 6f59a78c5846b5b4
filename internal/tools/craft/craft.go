// Package craft builds and checks packets with gopacket, for tests and benchmarks.
// It shares no code with the packet path, so the two can be held against each other.
package craft

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

var be = binary.BigEndian

// An IP is a header of either family.
type IP struct {
	Src, Dst netip.Addr
	TTL      uint8 // 0: 64
	TOS      uint8
	DF       bool
	ID       uint16
	Options  []layers.IPv4Option
}

// Between returns the header for two addresses.
func Between(src, dst string) IP {
	return IP{Src: netip.MustParseAddr(src), Dst: netip.MustParseAddr(dst)}
}

// WithTTL returns h with another TTL.
func (h IP) WithTTL(ttl uint8) IP {
	h.TTL = ttl
	return h
}

// WithTOS returns h with another TOS.
func (h IP) WithTOS(tos uint8) IP {
	h.TOS = tos
	return h
}

// WithDF returns h with DF set.
func (h IP) WithDF() IP {
	h.DF = true
	return h
}

type networkLayer interface {
	gopacket.NetworkLayer
	gopacket.SerializableLayer
}

func (h IP) layer(proto layers.IPProtocol) networkLayer {
	src := h.Src.AsSlice()
	dst := h.Dst.AsSlice()
	ttl := cmp.Or(h.TTL, 64)
	if h.Src.Is6() {
		return &layers.IPv6{Version: 6, SrcIP: src, DstIP: dst, HopLimit: ttl, TrafficClass: h.TOS, NextHeader: proto}
	}
	ip := &layers.IPv4{
		Version: 4, SrcIP: src, DstIP: dst, TTL: ttl, TOS: h.TOS, Protocol: proto, Id: h.ID, Options: h.Options,
	}
	if h.DF {
		ip.Flags = layers.IPv4DontFragment
	}
	return ip
}

func serialize(all ...gopacket.SerializableLayer) []byte {
	const usual = 128
	buffer := gopacket.NewSerializeBufferExpectedSize(usual, 0)
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		all...); err != nil {
		panic(err) // the caller mixed families
	}
	return slices.Clip(buffer.Bytes())
}

type checksummed interface {
	gopacket.SerializableLayer
	SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
}

func (h IP) carry(proto layers.IPProtocol, transport checksummed, payload []byte) []byte {
	ip := h.layer(proto)
	_ = transport.SetNetworkLayerForChecksum(ip) // it takes both families
	return serialize(ip, transport, gopacket.Payload(payload))
}

// Raw returns a packet with any payload.
func (h IP) Raw(proto layers.IPProtocol, payload []byte) []byte {
	return serialize(h.layer(proto), gopacket.Payload(payload))
}

// UDP returns a datagram.
func (h IP) UDP(src, dst int, payload []byte) []byte {
	packet := h.carry(layers.IPProtocolUDP, &layers.UDP{SrcPort: layers.UDPPort(src), DstPort: layers.UDPPort(dst)},
		payload)
	if field := packet[len(packet)-len(payload)-2:]; be.Uint16(field) == 0 {
		be.PutUint16(field, 0xffff) // gopacket leaves the zero that means "none"
	}
	return packet
}

// TCP returns a segment of an open connection.
func (h IP) TCP(src, dst int, payload []byte) []byte {
	return h.carry(layers.IPProtocolTCP,
		&layers.TCP{SrcPort: layers.TCPPort(src), DstPort: layers.TCPPort(dst), ACK: true, Seq: 1, Window: 512},
		payload)
}

// SYN returns a segment that offers an MSS.
func (h IP) SYN(src, dst, mss int) []byte {
	options := []layers.TCPOption{
		{OptionType: layers.TCPOptionKindNop},
		{OptionType: layers.TCPOptionKindMSS, OptionData: be.AppendUint16(nil, uint16(mss))},
	}
	return h.carry(layers.IPProtocolTCP,
		&layers.TCP{SrcPort: layers.TCPPort(src), DstPort: layers.TCPPort(dst), SYN: true, Options: options}, nil)
}

// ICMP returns a message of the header's own family. rest is the word after the checksum.
func (h IP) ICMP(kind, code uint8, rest uint32, body []byte) []byte {
	if h.Src.Is6() {
		return h.carry(layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, code)},
			append(be.AppendUint32(nil, rest), body...))
	}
	message := &layers.ICMPv4{
		TypeCode: layers.CreateICMPv4TypeCode(kind, code), Id: uint16(rest >> 16), Seq: uint16(rest),
	}
	return serialize(h.layer(layers.IPProtocolICMPv4), message, gopacket.Payload(body))
}

// Ping returns an echo request.
func (h IP) Ping(id int, payload []byte) []byte {
	return h.ICMP(h.either(layers.ICMPv4TypeEchoRequest, layers.ICMPv6TypeEchoRequest), 0, uint32(id)<<16|1, payload)
}

// Pong returns an echo reply.
func (h IP) Pong(id int, payload []byte) []byte {
	return h.ICMP(h.either(layers.ICMPv4TypeEchoReply, layers.ICMPv6TypeEchoReply), 0, uint32(id)<<16|1, payload)
}

func (h IP) either(v4, v6 uint8) uint8 {
	if h.Src.Is6() {
		return v6
	}
	return v4
}

// Tunnel returns inner, of either family, in a tunnel.
func (h IP) Tunnel(inner []byte) []byte {
	if inner[0]>>4 == 6 {
		return h.Raw(layers.IPProtocolIPv6, inner)
	}
	return h.Raw(layers.IPProtocolIPv4, inner)
}

// Fragments cuts a packet with no options into pieces of size bytes of payload, a multiple of 8.
func Fragments(packet []byte, size int, id uint16) (pieces [][]byte) {
	p, _ := Read(packet)
	for at := 0; at < len(p.Payload); at += size {
		part := p.Payload[at:min(at+size, len(p.Payload))]
		more := at+size < len(p.Payload)
		if ip, v4 := p.layer(p.Proto).(*layers.IPv4); v4 {
			ip.Id = id
			ip.FragOffset = uint16(at / 8)
			if more {
				ip.Flags |= layers.IPv4MoreFragments
			}
			pieces = append(pieces, serialize(ip, gopacket.Payload(part)))
			continue
		}
		offset := uint16(at)
		if more {
			offset++
		}
		fragment := be.AppendUint32(be.AppendUint16([]byte{byte(p.Proto), 0}, offset), uint32(id))
		pieces = append(pieces, p.Raw(layers.IPProtocolIPv6Fragment, append(fragment, part...)))
	}
	return pieces
}

// A Link is an Ethernet header.
type Link struct {
	Dst, Src [6]byte
	VLAN     int
}

// Frame returns an IP packet in a frame.
func (l Link) Frame(packet []byte) []byte {
	if len(packet) > 0 && packet[0]>>4 == 6 {
		return l.Carry(layers.EthernetTypeIPv6, packet)
	}
	return l.Carry(layers.EthernetTypeIPv4, packet)
}

// Carry returns any payload in a frame.
func (l Link) Carry(kind layers.EthernetType, payload []byte) []byte {
	frame := slices.Concat(l.Dst[:], l.Src[:])
	if l.VLAN != 0 {
		frame = be.AppendUint16(be.AppendUint16(frame, uint16(layers.EthernetTypeDot1Q)), uint16(l.VLAN))
	}
	return append(be.AppendUint16(frame, uint16(kind)), payload...)
}

// ARP returns a frame in which l.Src, at sender, asks or answers about target.
func (l Link) ARP(operation uint16, sender, target netip.Addr) []byte {
	arp := &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
		SourceHwAddress:   l.Src[:],
		SourceProtAddress: sender.AsSlice(),
		DstHwAddress:      make([]byte, 6),
		DstProtAddress:    target.AsSlice(),
	}
	if operation == layers.ARPReply {
		arp.DstHwAddress = l.Dst[:]
	}
	return l.Carry(layers.EthernetTypeARP, serialize(arp))
}

// Unframe is the reverse of Link.Carry.
func Unframe(frame []byte) (l Link, kind layers.EthernetType, payload []byte) {
	l = Link{Dst: [6]byte(frame), Src: [6]byte(frame[6:])}
	payload = frame[12:]
	if layers.EthernetType(be.Uint16(payload)) == layers.EthernetTypeDot1Q {
		l.VLAN = int(be.Uint16(payload[2:]) & 0xfff)
		payload = payload[4:]
	}
	return l, layers.EthernetType(be.Uint16(payload)), payload[2:]
}

// WithEncapsulationLimit returns an IPv6 tunnel packet with the option of RFC 2473, 5.1, as Linux sends it.
func WithEncapsulationLimit(packet []byte) []byte {
	p, _ := Read(packet)
	return p.Raw(layers.IPProtocolIPv6Destination, append([]byte{byte(p.Proto), 0, 4, 1, 4, 1, 1, 0}, p.Payload...))
}

// WithoutChecksum returns a UDP packet with a checksum of zero.
func WithoutChecksum(packet []byte) []byte {
	packet = slices.Clone(packet)
	p, _ := Read(packet)
	clear(p.Payload[6:8])
	return packet
}

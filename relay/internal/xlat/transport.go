package xlat

import "softwired/relay/internal/header"

// Transport is sections 4.5 and 5.5, and the echoes of 4.2 and 5.2, for a payload whose addresses
// change from one sum to another. proto is as it was before, and length is that of the whole
// payload: in a quote, it may end before its checksum.
func Transport(payload []byte, proto uint8, length int, before, after header.Sum) {
	switch proto {
	case header.ProtoTCP:
		if len(payload) >= header.TCPChecksumOffset+2 {
			header.Adjust(payload[header.TCPChecksumOffset:], before, after)
		}
	case header.ProtoUDP:
		if u := header.UDP(payload); len(u) >= header.UDPLen && u.Checksum() != 0 {
			u.SetChecksum(header.Adjusted(u.Checksum(), before, after))
		}
	case header.ProtoICMP:
		m := header.ICMP(payload[:header.ICMPLen])
		kind := uint8(header.ICMPv6Echo)
		if m.Type() == header.ICMPEchoReply {
			kind = header.ICMPv6EchoReply
		}
		header.Adjust(m.Checksum(), header.Sum(m.Type())<<8,
			after.Add(uint64(length)+header.ProtoICMPv6+uint64(kind)<<8))
		m.SetType(kind)
	case header.ProtoICMPv6:
		m := header.ICMP(payload[:header.ICMPLen])
		kind := uint8(header.ICMPEcho)
		if m.Type() == header.ICMPv6EchoReply {
			kind = header.ICMPEchoReply
		}
		header.Adjust(m.Checksum(), before.Add(uint64(length)+header.ProtoICMPv6+uint64(m.Type())<<8),
			header.Sum(kind)<<8)
		m.SetType(kind)
		// An IPv4 reply of nothing but zeros sums to the other zero, which no adjustment can reach.
		if [header.ICMPLen]byte(m) == [header.ICMPLen]byte{} && len(payload) == length &&
			header.Sum(0).Bytes(payload) == 0 {
			m.SetChecksum(0xffff)
		}
	}
}

// LacksChecksum reports whether p starts a UDP datagram that has no checksum.
func LacksChecksum(p *header.Packet) bool {
	return p.Proto == header.ProtoUDP && p.Offset == 0 && p.PayloadLen >= header.UDPLen &&
		header.UDP(p.Payload()).Checksum() == 0
}

// SupplyChecksum gives u the checksum that IPv6 demands (section 4.5), for addresses with this sum.
// It reports whether u's length made sense.
func SupplyChecksum(u header.UDP, addresses header.Sum) bool {
	n := u.Length()
	if n < header.UDPLen || n > len(u) {
		return false
	}
	u.SetChecksum(addresses.Add(uint64(n) + header.ProtoUDP).Bytes(u[:n]).Checksum())
	return true
}

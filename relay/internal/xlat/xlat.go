// Package xlat translates packets between IPv4 and IPv6 as RFC 7915 says. The caller maps the
// addresses, lowers the TTL and cuts the result to size.
package xlat

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Growth is how much longer a packet is in IPv6.
const Growth = header.IPv6Len - header.IPv4Len

// LargestWithoutDF is the longest IPv4 result that routers may still fragment (section 5.1).
const LargestWithoutDF = header.IPv6MinMTU - Growth

// A Mapping is what a packet's addresses become, and what else the other family needs to know.
type Mapping struct {
	Src, Dst           rules.Addr
	QuoteSrc, QuoteDst rules.Addr // of an ICMP error's quote
	MTU4, MTU6         int        // of the next hop on each side
	ID                 uint32     // for an IPv4 result that has none of its own
}

// Translate builds in buf the packet p in the other family, as out.
// If p is an ICMP error, quote is the packet in it. ICMP must not be fragmented.
func Translate(out *header.Packet, buf []byte, p, quote *header.Packet, m *Mapping) verdict.Verdict {
	var h header.IP
	if v := translateHeader(&h, p, m.Src, m.Dst, m.ID); v != verdict.OK {
		return v
	}
	if p.IsError() {
		return translateError(out, buf, &h, p, quote, m)
	}
	if p.Offset == 0 && len(p.Payload) < shortestHeader(p) {
		return verdict.Truncated
	}
	out.Set(&h, append(h.Append(buf[:0]), p.Payload...))
	if h.V6 && h.Proto == header.ProtoUDP && h.Offset == 0 && header.UDP(out.Payload).Checksum() == 0 {
		return supplyChecksum(out)
	}
	return translatePayload(out.Payload, &p.IP, &h)
}

// translateHeader is sections 4.1 and 5.1.
func translateHeader(h *header.IP, p *header.Packet, src, dst rules.Addr, id uint32) verdict.Verdict {
	*h = p.IP
	h.V6, h.Src, h.Dst = !p.V6, src, dst
	switch {
	case p.IsICMP():
		h.Proto = header.ProtoICMP + header.ProtoICMPv6 - p.Proto
	// These numbers would mean something to the other family that the sender had no right to say.
	case p.Nested, header.IsExtension(p.Proto), p.Proto == header.ProtoICMP, p.Proto == header.ProtoICMPv6, p.Proto == header.ProtoIGMP:
		return verdict.Untranslatable
	}
	if h.V6 {
		h.HasID = p.IsFragment()
		return verdict.OK
	}
	if h.Offset+h.PayloadLen > header.MaxLen-header.IPv4Len {
		return verdict.TooBig
	}
	if !p.HasID {
		h.ID, h.DF = id, header.IPv4Len+h.PayloadLen > LargestWithoutDF
	}
	h.HasID = false
	return verdict.OK
}

func shortestHeader(p *header.Packet) int {
	switch {
	case p.Proto == header.ProtoTCP:
		return header.TCPLen
	case p.Proto == header.ProtoUDP:
		return header.UDPLen
	case p.IsICMP():
		return header.ICMPLen
	}
	return 0
}

// translatePayload is sections 4.5 and 5.5, and the echoes of 4.2 and 5.2. In a quote, the
// payload may end before its checksum.
func translatePayload(payload []byte, from, to *header.IP) verdict.Verdict {
	if from.Offset > 0 {
		return verdict.OK
	}
	before, after := header.Addresses(from.Src, from.Dst), header.Addresses(to.Src, to.Dst)
	switch to.Proto {
	case header.ProtoTCP:
		if len(payload) >= header.TCPChecksumOffset+2 {
			header.Adjust(payload[header.TCPChecksumOffset:], before, after)
		}
	case header.ProtoUDP:
		if u := header.UDP(payload); len(u) >= header.UDPLen && u.Checksum() != 0 {
			header.Adjust(u[header.UDPChecksumOffset:], before, after)
			u.SetChecksum(u.Checksum())
		}
	case header.ProtoICMP, header.ProtoICMPv6:
		return translateEcho(payload, from, to)
	}
	return verdict.OK
}

func translateEcho(m header.ICMP, from, to *header.IP) verdict.Verdict {
	if len(m) < header.ICMPLen || !m.IsEcho(from.V6) {
		return verdict.Untranslatable
	}
	covered := func(h *header.IP) header.Sum {
		if h.V6 {
			return header.Pseudo(h.Src, h.Dst, header.ProtoICMPv6, h.PayloadLen).Add(uint64(m.Type()) << 8)
		}
		return header.Sum(m.Type()) << 8
	}
	before := covered(from)
	switch m.Type() {
	case header.ICMPEcho:
		m.SetType(header.ICMPv6Echo)
	case header.ICMPEchoReply:
		m.SetType(header.ICMPv6EchoReply)
	case header.ICMPv6Echo:
		m.SetType(header.ICMPEcho)
	case header.ICMPv6EchoReply:
		m.SetType(header.ICMPEchoReply)
	}
	header.Adjust(m.Checksum(), before, covered(to))
	// An IPv4 reply of nothing but zeros sums to the other zero, which no adjustment can reach.
	if !to.V6 && len(m) == to.PayloadLen && header.Sum(0).Bytes(m) == 0 {
		m.SetChecksum(0xffff)
	}
	return verdict.OK
}

// supplyChecksum gives a UDP datagram the checksum that IPv6 demands (section 4.5).
func supplyChecksum(p *header.Packet) verdict.Verdict {
	u := header.UDP(p.Payload)
	switch {
	case p.More:
		return verdict.ZeroChecksumFragment
	case u.Length() < header.UDPLen || u.Length() > len(u):
		return verdict.Malformed
	}
	u.SetChecksum(header.Pseudo(p.Src, p.Dst, header.ProtoUDP, u.Length()).Bytes(u[:u.Length()]).Checksum())
	return verdict.OK
}

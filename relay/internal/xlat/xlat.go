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
	Router             rules.Addr // the IPv6 sender of an error, if the result is to name it
	MTU4, MTU6         int        // of the next hop on each side
	ID                 uint32     // for an IPv4 result that has none of its own

	// Room returns a buffer to which n bytes can be appended, for an ICMP error that outgrows its own.
	Room func(n int) []byte
}

// Check says whether p has a form in the other family, and enough of its transport header for that.
func Check(p *header.Packet) verdict.Verdict {
	switch {
	case !translatable(p):
		return verdict.Untranslatable
	case p.Offset+p.PayloadLen > header.MaxLen-header.IPv4Len:
		return verdict.TooBig
	case p.Offset > 0:
	case p.PayloadLen < ShortestHeader(p):
		return verdict.Truncated
	case p.IsICMP() && !p.IsError() && !p.Message().IsEcho(p.V6):
		return verdict.Untranslatable
	}
	return verdict.OK
}

func translatable(p *header.Packet) bool { return !p.Nested && !Reserved(p.Proto) || p.IsICMP() }

// Reserved reports whether a protocol's number would mean something to the other family that the
// sender had no right to say.
func Reserved(proto uint8) bool {
	const all = 1<<header.ProtoHopByHop | 1<<header.ProtoICMP | 1<<header.ProtoIGMP | 1<<header.ProtoRouting |
		1<<header.ProtoFragment | 1<<header.ProtoICMPv6 | 1<<header.ProtoDestOptions
	return uint64(all)>>proto&1 != 0
}

// ShortestHeader returns how much of its payload p needs to be translated.
func ShortestHeader(p *header.Packet) int {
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

// Translate rewrites p, which passed Check, for the other family. If p is an ICMP error, quote is
// the packet in it, and is spent. ICMP must not be fragmented.
func Translate(p, quote *header.Packet, m *Mapping) verdict.Verdict {
	if p.IsError() {
		return translateError(p, quote, m)
	}
	if !p.V6 && LacksChecksum(p) {
		if p.More {
			return verdict.ZeroChecksumFragment
		}
		if !SupplyChecksum(p.Payload(), header.Addresses(p.Src, p.Dst)) {
			return verdict.Malformed
		}
	}
	if p.Offset == 0 {
		Transport(p.Payload(), p.Proto, p.PayloadLen, header.Addresses(p.Src, p.Dst), header.Addresses(m.Src, m.Dst))
	}
	translateFields(&p.IP, m.Src, m.Dst, m.ID)
	p.WriteHeader()
	return verdict.OK
}

// translateFields is sections 4.1 and 5.1.
func translateFields(h *header.IP, src, dst rules.Addr, id uint32) {
	h.V6 = !h.V6
	h.Src = src
	h.Dst = dst
	h.Proto = Proto(h.Proto)
	if !h.V6 && !h.HasID {
		h.ID = id
		h.DF = header.IPv4Len+h.PayloadLen > LargestWithoutDF
	}
	h.HasID = h.V6 && h.IsFragment()
}

// Proto returns a protocol's number in the other family.
func Proto(proto uint8) uint8 {
	if proto == header.ProtoICMP || proto == header.ProtoICMPv6 {
		return header.ProtoICMP + header.ProtoICMPv6 - proto
	}
	return proto
}

package fast

import (
	"math/bits"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// Every closed port and every hop of a traceroute makes an ICMP error. The loops take those that are about a
// subscriber's own TCP or UDP, and that quote a whole datagram with no options.

// An error4 is an IPv4 header, an ICMP header, the quoted IPv4 header, and the eight bytes that each quote has.
type error4 [quote4 + header.IPv4Len + 8]byte

// An error6 is the same in IPv6.
type error6 [quote6 + header.IPv6Len + 8]byte

// Where the quote starts.
const (
	quote4 = header.IPv4Len + header.ICMPLen
	quote6 = header.IPv6Len + header.ICMPLen
)

func isTCPOrUDP(proto uint8) bool { return transports[proto].checksum != 0 }

// ports returns the ports of the flow that an error of this length belongs to, in the error's own direction.
// It returns false for a packet that needs the general path.
func (h *error4) ports(length int, fromSubscriber bool) (ports uint32, ok bool) {
	if length < len(h) {
		return 0, false
	}
	quote := header.IPv4(h[quote4:])
	isOwn := quote.Src() == header.IPv4(h[:]).Dst()
	if fromSubscriber {
		isOwn = quote.Dst() == header.IPv4(h[:]).Src()
	}
	first := word4(be.Uint64(quote))
	isPlain := quote[0] == 0x45 && !first.isFragment() && first.length() >= len(h)-quote4 && isTCPOrUDP(quote.Proto())
	message := header.ICMP(h[header.IPv4Len:])
	ports = bits.RotateLeft32(be.Uint32(quote[header.IPv4Len:]), 16)
	return ports, isOwn && isPlain && message.IsError(false) && message.Rest() == 0
}

// ports is error4.ports for an error from a subscriber, which has room bytes from its start to the frame's end.
func (h *error6) ports(room int) (ports uint32, ok bool) {
	first := word6(be.Uint64(h[:]))
	length := header.IPv6Len + first.payloadLen()
	if first.hopLimit() <= 1 || length < len(h) || length > room {
		return 0, false
	}
	quote := header.IPv6(h[quote6:])
	quoted := word6(be.Uint64(quote))
	fitsIPv4 := quoted.payloadLen() >= 8 && quoted.payloadLen() <= header.MaxLen-header.IPv4Len
	isPlain := quoted.version() == 6 && isTCPOrUDP(quoted.next()) && fitsIPv4
	ports = bits.RotateLeft32(be.Uint32(quote[header.IPv6Len:]), 16)
	return ports, isPlain && quote.Dst() == header.IPv6(h[:]).Src() && header.ICMP(h[header.IPv6Len:]).IsError(true)
}

// errorTo6 translates an error for a subscriber. It returns the length that leaves, or 0.
func (p *Path) errorTo6(q *rules.Query, f *pktio.Frame, via *fib.Adjacency) int {
	const growth = 2 * xlat.Growth
	h := at[error4](f, p, 0)
	first := word4(be.Uint64(h[:]))
	message := unsafe.Slice(&h[header.IPv4Len], first.length()-header.IPv4Len)
	kind, ok := xlat.PlainKind(message, false)
	if !ok || via.Explicit || !via.DMR.IsValid() || header.Sum(0).Bytes(message).Checksum() != 0 {
		return 0
	}
	length := min(first.length()+growth, icmp.MaxLen(true))
	src := via.DMR.Embed(be.Uint32(h[12:]))
	start := newWord6(first.tos(), length-header.IPv6Len, header.ProtoICMPv6, h[8]-1)

	quote := header.IPv4(h[quote4:])
	quotedLen := quote.TotalLen() - header.IPv4Len
	quoteStart := newWord6(quote.TOS(), quotedLen, quote.Proto(), quote.TTL())
	remote := via.DMR.Embed(uint32(quote.Dst().Lo))
	payload := unsafe.Slice(&quote[header.IPv4Len], length-quote6-header.IPv6Len)
	xlat.Transport(payload, quote.Proto(), quotedLen, header.Sum(be.Uint64(quote[12:])), header.Addresses(q.To, remote))

	out := at[error6](f, p, -growth)
	be.PutUint64(out[header.IPv6Len:], kind.Word())
	be.PutUint64(out[quote6:], uint64(quoteStart))
	header.PutAddr6(out[quote6+8:], q.To)
	header.PutAddr6(out[quote6+24:], remote)
	sum := header.Pseudo(src, q.To, header.ProtoICMPv6, length-header.IPv6Len)
	sum = sum.Add(kind.Word()).Add(uint64(quoteStart)).Add(uint64(header.Addresses(q.To, remote))).Bytes(payload)
	header.ICMP(out[header.IPv6Len:]).SetChecksum(sum.Checksum())
	p.put6(at[[linkRoom + header.IPv6Len]byte](f, p, -growth-linkRoom), start, src, q.To)
	p.finish(f, pktio.Access, -growth, length)
	return length
}

// errorLen4 returns the length in IPv4 of an ICMPv6 error whose message is this long.
func errorLen4(messageLen int) int {
	return min(header.IPv4Len+messageLen-xlat.Growth, icmp.MaxLen(false))
}

// errorTo4 translates a subscriber's error, whose source is proved. It returns the length that leaves, or 0.
func (p *Path) errorTo4(q *rules.Query, f *pktio.Frame, via *fib.Adjacency, dst uint32) int {
	const growth = 2 * xlat.Growth
	h := at[error6](f, p, 0)
	ip := header.IPv6(h[:])
	quote := header.IPv6(h[quote6:])
	first := word6(be.Uint64(ip))
	message := unsafe.Slice(&h[header.IPv6Len], first.payloadLen())
	kind, ok := xlat.PlainKind(message, true)
	length := errorLen4(len(message))
	if !ok || via.Explicit || !via.DMR.Contains(quote.Src()) || length > p.internetMTU {
		return 0
	}
	if header.Pseudo(ip.Src(), ip.Dst(), header.ProtoICMPv6, len(message)).Bytes(message).Checksum() != 0 {
		return 0
	}

	id := uint16(p.ids.Next())
	quoted := word6(be.Uint64(quote))
	quotedLen := header.IPv4Len + quoted.payloadLen()
	addresses := uint64(via.DMR.Extract(quote.Src()))<<32 | uint64(q.IP)
	payload := unsafe.Slice(&quote[header.IPv6Len], length-quote4-header.IPv4Len)
	before := header.Addresses(quote.Src(), quote.Dst())
	xlat.Transport(payload, quoted.next(), quoted.payloadLen(), before, header.Sum(addresses))

	out := at[error4](f, p, growth)
	quoteStart := newWord4(quoted.class(), quotedLen, id, translatedDF(quotedLen))
	putHeader4((*[header.IPv4Len]byte)(out[quote4:]), quoteStart, quoted.hopLimit(), quoted.next(), addresses)
	be.PutUint64(out[header.IPv4Len:], kind.Word())
	// The quoted header has a good checksum, and so adds nothing to the sum.
	header.ICMP(out[header.IPv4Len:]).SetChecksum(header.Sum(kind.Word()).Bytes(payload).Checksum())
	w := at[[linkRoom + header.IPv4Len]byte](f, p, growth-linkRoom)
	start := newWord4(first.class(), length, id, 0)
	p.put4(w, start, first.hopLimit()-1, header.ProtoICMP, uint64(q.IP)<<32|uint64(dst))
	p.finish(f, pktio.Internet, growth, length)
	return length
}

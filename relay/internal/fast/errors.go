package fast

import (
	"math/bits"
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/xlat"
)

// Every closed port and every hop of a traceroute makes an ICMP error. The lanes take those that are about a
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

func isTCPOrUDP(proto uint8) bool { return proto == header.ProtoTCP || proto == header.ProtoUDP }

// errorPorts returns the ports of the flow that a lane's error belongs to, or false if it has no such error.
func (p *Path) errorPorts(i lanes.Lane) (ports uint32, ok bool) {
	isTranslated := p.carrier == fib.Translated
	switch {
	case p.v6 || uint8(p.packet.proto.At(i)) != header.ICMPProto(isTranslated):
		return 0, false
	case isTranslated:
		return at[error6](p, i, 0).ports(int(p.packet.length.At(i)))
	}
	return at[error4](p, i, p.start).ports(int(p.packet.length.At(i)), p.side == pktio.Access)
}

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

// ports is error4.ports for an error from a subscriber.
func (h *error6) ports(length int) (ports uint32, ok bool) {
	if length < len(h) {
		return 0, false
	}
	quote := header.IPv6(h[quote6:])
	quoted := word6(be.Uint64(quote))
	fitsIPv4 := quoted.payloadLen() >= 8 && quoted.payloadLen() <= header.MaxLen-header.IPv4Len
	isPlain := quoted.version() == 6 && isTCPOrUDP(quoted.next()) && fitsIPv4
	ports = bits.RotateLeft32(be.Uint32(quote[header.IPv6Len:]), 16)
	return ports, isPlain && quote.Dst() == header.IPv6(h[:]).Src() && header.ICMP(h[header.IPv6Len:]).IsError(true)
}

// errorTo6 translates an error for a subscriber and sends it, or leaves it alone.
func (p *Path) errorTo6(i lanes.Lane) {
	const growth = 2 * xlat.Growth
	via, to := p.adjacency(i), p.holder(i)
	h := at[error4](p, i, 0)
	first := word4(be.Uint64(h[:]))
	message := unsafe.Slice(&h[header.IPv4Len], first.length()-header.IPv4Len)
	kind, ok := xlat.PlainKind(message, false)
	if !ok || via.Explicit || !via.DMR.IsValid() || header.Sum(0).Bytes(message).Checksum() != 0 {
		return
	}
	length := min(first.length()+growth, icmp.MaxLen(true))
	src := via.DMR.Embed(be.Uint32(h[12:]))
	start := newWord6(first.tos(), length-header.IPv6Len, header.ProtoICMPv6, h[8]-1)

	quote := header.IPv4(h[quote4:])
	quotedLen := quote.TotalLen() - header.IPv4Len
	quoteStart := newWord6(quote.TOS(), quotedLen, quote.Proto(), quote.TTL())
	remote := via.DMR.Embed(uint32(quote.Dst().Lo))
	payload := unsafe.Slice(&quote[header.IPv4Len], length-quote6-header.IPv6Len)
	xlat.Transport(payload, quote.Proto(), quotedLen, header.Sum(be.Uint64(quote[12:])), header.Addresses(to, remote))

	out := at[error6](p, i, -growth)
	be.PutUint64(out[header.IPv6Len:], kind.Word())
	be.PutUint64(out[quote6:], uint64(quoteStart))
	header.PutAddr6(out[quote6+8:], to)
	header.PutAddr6(out[quote6+24:], remote)
	sum := header.Pseudo(src, to, header.ProtoICMPv6, length-header.IPv6Len)
	sum = sum.Add(kind.Word()).Add(uint64(quoteStart)).Add(uint64(header.Addresses(to, remote))).Bytes(payload)
	header.ICMP(out[header.IPv6Len:]).SetChecksum(sum.Checksum())
	way := p.exit(pktio.Access, true)
	way.put6(at[[linkRoom + header.IPv6Len]byte](p, i, -growth-linkRoom), start, src, to)
	p.sendOne(i, -growth, length, way)
}

// errorLen4 returns the length in IPv4 of an ICMPv6 error whose message is this long.
func errorLen4(messageLen int) int {
	return min(header.IPv4Len+messageLen-xlat.Growth, icmp.MaxLen(false))
}

// errorTo4 translates a subscriber's error, whose source is proved, and sends it or leaves it alone.
func (p *Path) errorTo4(i lanes.Lane) {
	const growth = 2 * xlat.Growth
	via, source := p.adjacency(i), uint64(p.ip4.src.At(i))
	h := at[error6](p, i, 0)
	ip := header.IPv6(h[:])
	quote := header.IPv6(h[quote6:])
	first := word6(be.Uint64(ip))
	message := unsafe.Slice(&h[header.IPv6Len], first.payloadLen())
	kind, ok := xlat.PlainKind(message, true)
	length := errorLen4(len(message))
	if !ok || via.Explicit || !via.DMR.Contains(quote.Src()) {
		return
	}
	if header.Pseudo(ip.Src(), ip.Dst(), header.ProtoICMPv6, len(message)).Bytes(message).Checksum() != 0 {
		return
	}

	id := uint16(p.ids.Next())
	quoted := word6(be.Uint64(quote))
	quotedLen := header.IPv4Len + quoted.payloadLen()
	addresses := uint64(via.DMR.Extract(quote.Src()))<<32 | source
	payload := unsafe.Slice(&quote[header.IPv6Len], length-quote4-header.IPv4Len)
	before := header.Addresses(quote.Src(), quote.Dst())
	xlat.Transport(payload, quoted.next(), quoted.payloadLen(), before, header.Sum(addresses))

	out := at[error4](p, i, growth)
	flags := uint16(0)
	if quotedLen > xlat.LargestWithoutDF {
		flags = header.FlagDF
	}
	quoteStart := newWord4(quoted.class(), quotedLen, id, flags)
	putHeader4((*[header.IPv4Len]byte)(out[quote4:]), quoteStart, quoted.hopLimit(), quoted.next(), addresses)
	be.PutUint64(out[header.IPv4Len:], kind.Word())
	// The quoted header has a good checksum, and so adds nothing to the sum.
	header.ICMP(out[header.IPv4Len:]).SetChecksum(header.Sum(kind.Word()).Bytes(payload).Checksum())

	start := newWord4(first.class(), length, id, 0)
	ends := source<<32 | uint64(p.ip4.dst.At(i))
	putHeader4((*[header.IPv4Len]byte)(out[:]), start, first.hopLimit()-1, header.ProtoICMP, ends)
	way := p.exit(pktio.Internet, false)
	way.putLinkHeader(at[[linkRoom]byte](p, i, growth-linkRoom))
	p.sendOne(i, growth, length, way)
}

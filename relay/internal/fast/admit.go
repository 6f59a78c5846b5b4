package fast

import (
	"math/bits"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// isPlainHeader4 reports whether these 8, 4 and 8 bytes are an IPv4 header with no options and a good checksum.
// Such a header sums to a multiple of 0xffff, which one multiplication can test.
func isPlainHeader4(first uint64, second uint32, addresses uint64) bool {
	return first>>56 == 0x45 && (first+uint64(second)+addresses>>32+uint64(uint32(addresses)))%0xffff == 0
}

// fragmentBits are those of an IPv4 header's first 8 bytes that only a fragment has.
const fragmentBits = header.FlagMF | header.OffsetMask

// portsOf returns the two ports of a payload of this length, and tagPortless if it has none. It
// returns false for one that needs the general path.
func portsOf(start *[header.ICMPLen]byte, length int, proto uint8, v6 bool) (ports uint32, tag uint16, ok bool) {
	switch t, m := &transports[proto], header.ICMP(start[:]); {
	case length >= int(t.shortest):
		return be.Uint32(start[:]), 0, true
	case t.portless:
		return 0, tagPortless, true
	default:
		return uint32(m.EchoID()) * 0x10001, 0, length >= header.ICMPLen && proto == header.ICMPProto(v6) && m.IsEcho(v6)
	}
}

// limitLen is the length of the Destination Options header that holds an encapsulation limit (RFC 2473, 5.1).
const limitLen = 8

// skipOuter returns where the packet in f starts, which is outerLen unless the tunnel has that header.
func (p *Path) skipOuter(f *pktio.Frame, outerLen int) (start int, tag uint16) {
	if h := at[[header.IPv6Len + 2]byte](f, p, 0); outerLen == header.IPv6Len && h[6] == header.ProtoDestOptions && h[41] == 0 {
		return header.IPv6Len + limitLen, tagLimited
	}
	return outerLen, 0
}

// admit4 adds a query for each IPv4 packet that the assembly skipped, and returns how many
// there are in all. The packet starts outerLen bytes into the IP header: 0 on the way down, where
// the destination is the subscriber, or a tunnel header's length on the way up.
func (p *Path) admit4(outerLen int) (n int, portless bool) {
	addressRotation, portRotation, tags := 0, 0, uint16(0)
	if n = p.plain; outerLen > 0 {
		addressRotation, portRotation = 32, 16
	}
	tail := -1 // the frame that is the second of a pair
	for _, i := range p.skipped[:p.skippedCount] {
		if int(i) == tail {
			continue
		}
		f := &p.frames[i]
		start, tag := p.skipOuter(f, outerLen)
		room := int(f.Len) - p.inLen - start
		if outerLen == header.IPv6Len && at[tunnel6](f, p, 0)[6] == header.ProtoFragment && !p.fragments.stopped {
			if n := p.admitPair(int(i)); n > 0 {
				start, tag, room, tail = pairHeaders, tagLimited|tagPair, n, int(i)+1
			}
		}
		h := at[[header.IPv4Len + header.ICMPLen]byte](f, p, start)
		first, second, addresses := be.Uint64(h[0:]), be.Uint32(h[8:]), be.Uint64(h[12:])
		length := int(uint16(first >> 32))
		if first&fragmentBits != 0 && p.fragments.stopped || p.loops == nil && !p.accepts(f) {
			continue
		}
		ok := isPlainHeader4(first, second, addresses) && second>>24 > 1 && length <= room && length >= header.IPv4Len
		if addresses = bits.RotateLeft64(addresses, addressRotation); ok && !p.fib.Rules.Remote(uint32(addresses>>32)) {
			tag, ok = tag|tagNotRemote, outerLen == header.IPv6Len && first&fragmentBits == 0
		}
		if outerLen > 0 && p.fib.IsDHCPServer(rules.Addr{Lo: addresses >> 32}) || tag&tagPair != 0 && (length != room || first&fragmentBits != 0) {
			ok = false
		}
		var ports uint32
		var kind uint16
		switch {
		case !ok:
			p.fragments.stopped = p.fragments.stopped || first&fragmentBits != 0 || outerLen > 0 // the tunnel packet may be a fragment
		case first&fragmentBits != 0:
			ports, ok = p.admitFragment4(i, start)
			tag, p.fragments.stopped = tag|tagFragment, !ok
		default:
			ports, kind, ok = portsOf((*[header.ICMPLen]byte)(h[header.IPv4Len:]), length-header.IPv4Len, uint8(second>>16), false)
		}
		if ok {
			q := &p.queries[uint(n)%pktio.MaxBurst]
			q.IP, q.Port, q.Tag = uint32(addresses), uint16(bits.RotateLeft32(ports, portRotation)), uint16(i)|tag|kind
			n, tags = n+1, tags|kind
		}
	}
	return n, tags != 0
}

// portsOf6 returns the ports of the IPv6 packet h, which has room bytes from its start to the frame's end. The packet must
// be whole, and have hops left.
func portsOf6(h *[header.IPv6Len + header.ICMPLen]byte, room int) (ports uint32, tag uint16, ok bool) {
	first := be.Uint64(h[:])
	length := int(uint16(first >> 16))
	if first>>60 != 6 || uint8(first) <= 1 || length > room-header.IPv6Len {
		return 0, 0, false
	}
	return portsOf((*[header.ICMPLen]byte)(h[header.IPv6Len:]), length, uint8(first>>8), true)
}

// admit6 adds a query for each IPv6 packet of 6rd or SAM that the assembly skipped, and returns how many there are
// in all. The packet starts outerLen bytes into the IP header.
func (p *Path) admit6(outerLen int) (n int) {
	n = p.plain
	for _, i := range p.skipped[:p.skippedCount] {
		f := &p.frames[i]
		start, tag := p.skipOuter(f, outerLen)
		h := at[[header.IPv6Len + header.ICMPLen]byte](f, p, start)
		if _, _, ok := portsOf6(h, int(f.Len)-p.inLen-start); !ok || !p.accepts(f) {
			continue
		}
		remote, subscriber := header.ReadAddr6(h[8:]), header.ReadAddr6(h[24:])
		if outerLen > 0 {
			remote, subscriber = subscriber, remote
		}
		if !p.fib.Rules.Remote6(remote) || p.fib.Links.Owns(subscriber) || p.fib.Links.Owns(remote) {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.To, q.IP, q.Tag = subscriber, 0, uint16(i)|tag
		n++
	}
	return n
}

// admitTranslated adds a query for each translated packet that the assembly skipped, with the IPv4 address that its source seems to
// stand for. That is proved later, when the answer leads back to the same source.
func (p *Path) admitTranslated(shift int) (n int, portless bool) {
	tags := uint16(0)
	n = p.plain
	for _, i := range p.skipped[:p.skippedCount] {
		f := &p.frames[i]
		h := at[[header.IPv6Len + header.ICMPLen]byte](f, p, 0)
		var ports uint32
		tag, ok := uint16(tagFragment), p.loops != nil || p.accepts(f)
		switch {
		case !ok:
		case h[6] == header.ProtoFragment && !p.fragments.stopped:
			ports, ok = p.admitFragment6(i)
			p.fragments.stopped = !ok
		case header.IsExtension(h[6]): // a Fragment header may follow
			ok, p.fragments.stopped = false, true
		default:
			ports, tag, ok = portsOf6(h, int(f.Len)-p.inLen)
		}
		if !ok {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.To = header.ReadAddr6(h[8:])
		q.IP, q.Port, q.Tag = uint32(q.To.Lo>>(shift&63)), uint16(ports>>16), uint16(i)|tag
		n, tags = n+1, tags|tag&tagPortless
	}
	return n, tags != 0
}

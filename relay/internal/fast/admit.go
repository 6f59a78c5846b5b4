package fast

import (
	"math/bits"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// portsOf returns the two ports of a payload of this length, and tagPortless if it has none. It
// returns false for one that needs the general path.
func portsOf(start *[header.ICMPLen]byte, length int, proto uint8, v6 bool) (ports uint32, tag uint16, ok bool) {
	t := &transports[proto]
	m := header.ICMP(start[:])
	switch {
	case length >= int(t.shortest):
		return be.Uint32(start[:]), 0, true
	case t.portless:
		return 0, tagPortless, true
	default:
		isEcho := length >= header.ICMPLen && proto == header.ICMPProto(v6) && m.IsEcho(v6)
		return uint32(m.EchoID()) * 0x10001, 0, isEcho // its identifier stands for both ports
	}
}

// limitLen is the length of the Destination Options header that holds an encapsulation limit (RFC 2473, 5.1).
const limitLen = 8

// skipOuter returns where the packet in f starts, which is outerLen unless the tunnel has that header.
func (p *Path) skipOuter(f *pktio.Frame, outerLen int) (start int, tag uint16) {
	h := at[[header.IPv6Len + 2]byte](f, p, 0)
	if outerLen == header.IPv6Len && h[6] == header.ProtoDestOptions && h[41] == 0 {
		return header.IPv6Len + limitLen, tagLimited
	}
	return outerLen, 0
}

// isAccepted is accepts for a frame that was skipped. The assembly skips no others.
func (p *Path) isAccepted(f *pktio.Frame) bool { return p.loops != nil || p.accepts(f) }

// admit4 adds a query for each IPv4 packet that the assembly skipped, and returns how many
// there are in all. The packet starts outerLen bytes into the IP header: 0 on the way down, where
// the destination is the subscriber, or a tunnel header's length on the way up.
func (p *Path) admit4(outerLen int) (n int, portless bool) {
	// The subscriber is the destination on the way down, and the source on the way up. A rotation puts its
	// address and its port in the low half of their words either way.
	addressRotation := 0
	portRotation := 0
	tags := uint16(0)
	n = p.plain
	if outerLen > 0 {
		addressRotation, portRotation = 32, 16
	}
	mayBundle := p.fragments.mayBundle && outerLen == 0 && p.fib.Carriers&(fib.FourInSix|fib.FourInFour) == 0
	tail := -1 // the last frame of a pair or a bundle
	for k, i := range p.skipped[:p.skippedCount] {
		if int(i) <= tail {
			continue
		}
		f := &p.frames[i]
		start, tag := p.skipOuter(f, outerLen)
		room := int(f.Len) - p.inLen - start
		if outerLen == header.IPv6Len && at[tunnel6](f, p, 0)[6] == header.ProtoFragment && !p.fragments.stopped {
			if n := p.admitPair(int(i)); n > 0 {
				start = pairHeaders
				tag = tagLimited | tagPair
				room = n
				tail = int(i) + 1
			}
		}
		h := at[[header.IPv4Len + header.ICMPLen]byte](f, p, start)
		first := word4(be.Uint64(h[0:]))
		second := be.Uint32(h[8:])
		addresses := be.Uint64(h[12:])
		length := first.length()
		if first.isFragment() && p.fragments.stopped || !p.isAccepted(f) {
			continue
		}
		ttl, proto := uint8(second>>24), uint8(second>>16)
		ok := isPlainHeader4(first, second, addresses) && ttl > 1 && length <= room && length >= header.IPv4Len
		addresses = bits.RotateLeft64(addresses, addressRotation)
		if ok && !p.fib.Rules.Remote(uint32(addresses>>32)) {
			tag |= tagNotRemote
			ok = outerLen == header.IPv6Len && !first.isFragment()
		}
		if outerLen > 0 && p.fib.IsDHCPServer(rules.Addr{Lo: addresses >> 32}) {
			ok = false
		}
		if tag&tagPair != 0 && (length != room || first.isFragment()) {
			ok = false // a pair is joined only if it holds one whole packet
		}
		var ports uint32
		var kind uint16
		switch {
		case !ok:
			// Later fragments must not overtake this frame, and a tunnel packet may itself be a fragment.
			p.fragments.stopped = p.fragments.stopped || first.isFragment() || outerLen > 0
		case first.isFragment():
			ports, ok = p.admitFragment4(i, start)
			tag |= tagFragment
			if ok && mayBundle && first.offset() == 0 {
				tail = int(i) + p.bundle4(p.skipped[k:p.skippedCount])
			}
		default:
			ports, kind, ok = portsOf((*[header.ICMPLen]byte)(h[header.IPv4Len:]), length-header.IPv4Len, proto, false)
			if !ok && proto == header.ProtoICMP && tag&tagPair == 0 {
				ports, ok = at[error4](f, p, start).ports(length, outerLen > 0)
				tag |= tagError
			}
		}
		if ok {
			q := &p.queries[uint(n)%pktio.MaxBurst]
			q.IP = uint32(addresses)
			q.Port = uint16(bits.RotateLeft32(ports, portRotation))
			q.Tag = uint16(i) | tag | kind
			n, tags = n+1, tags|kind
		}
	}
	return n, tags != 0
}

// portsOf6 returns the ports of the IPv6 packet h, which has room bytes from its start to the frame's end.
// The packet must be whole, and have hops left.
func portsOf6(h *[header.IPv6Len + header.ICMPLen]byte, room int) (ports uint32, tag uint16, ok bool) {
	first := word6(be.Uint64(h[:]))
	length := first.payloadLen()
	if first.version() != 6 || first.hopLimit() <= 1 || length > room-header.IPv6Len {
		return 0, 0, false
	}
	return portsOf((*[header.ICMPLen]byte)(h[header.IPv6Len:]), length, first.next(), true)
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
		remote := header.ReadAddr6(h[8:])
		subscriber := header.ReadAddr6(h[24:])
		if outerLen > 0 {
			remote, subscriber = subscriber, remote
		}
		if !p.fib.Rules.Remote6(remote) || p.fib.Links.Owns(subscriber) || p.fib.Links.Owns(remote) {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.To = subscriber
		q.IP = 0
		q.Tag = uint16(i) | tag
		n++
	}
	return n
}

// admitTranslated adds a query for each translated packet that the assembly skipped, with the IPv4 address that
// its source seems to stand for. That is proved later, when the answer leads back to the same source.
func (p *Path) admitTranslated(shift int) (n int, portless bool) {
	tags := uint16(0)
	n = p.plain
	for k := 0; k < p.skippedCount; k++ {
		i := p.skipped[uint8(k)]
		f := &p.frames[i]
		h := at[[header.IPv6Len + header.ICMPLen]byte](f, p, 0)
		var ports uint32
		tag := uint16(tagFragment)
		ok := p.isAccepted(f)
		switch {
		case !ok:
		case h[6] == header.ProtoFragment && !p.fragments.stopped:
			ports, ok = p.admitFragment6(i)
			p.fragments.stopped = !ok
			if ok && p.fragments.mayBundle && p.fragments.all[i].offset == 0 {
				k += p.bundle6(p.skipped[k:p.skippedCount])
			}
		case header.IsExtension(h[6]): // a Fragment header may follow
			ok = false
			p.fragments.stopped = true
		default:
			ports, tag, ok = portsOf6(h, int(f.Len)-p.inLen)
			if !ok && h[6] == header.ProtoICMPv6 {
				ports, ok = at[error6](f, p, 0).ports(int(f.Len) - p.inLen)
				tag = tagError
			}
		}
		if !ok {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.To = header.ReadAddr6(h[8:])
		q.IP = uint32(q.To.Lo >> (shift & 63))
		q.Port = uint16(ports >> 16)
		q.Tag = uint16(i) | tag
		n++
		tags |= tag & tagPortless
	}
	return n, tags != 0
}

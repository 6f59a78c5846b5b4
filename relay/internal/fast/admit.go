package fast

import (
	"math/bits"

	"softwired/pktio"
	"softwired/relay/internal/header"
)

// plain4 reports whether these 8, 4 and 8 bytes are an IPv4 header with no options, of a whole
// datagram, and with a good checksum. Such a header sums to a multiple of 0xffff, which one
// multiplication can test.
func plain4(first uint64, second uint32, addresses uint64) bool {
	const versionAndFragment = 0xff<<56 | header.FlagMF | header.OffsetMask
	return first&versionAndFragment == 0x45<<56 && (first+uint64(second)+addresses>>32+uint64(uint32(addresses)))%0xffff == 0
}

// admit4 makes a query for each plain IPv4 packet that starts outerLen bytes into the IP header:
// 0 on the way down, where the destination is the subscriber, or a tunnel header's length on the way up.
func (p *Path) admit4(outerLen int) (n int) {
	t := p.table.Rules
	addressTurn, portTurn := 0, 0
	if outerLen > 0 {
		addressTurn, portTurn = 32, 16
	}
	for i := range p.frames {
		f := &p.frames[i]
		if !p.accepts(f) {
			continue
		}
		h := at[[24]byte](f, p, outerLen)
		first, second, addresses := be.Uint64(h[0:]), be.Uint32(h[8:]), be.Uint64(h[12:])
		length := int(uint16(first >> 32))
		if !plain4(first, second, addresses) || second>>24 <= 1 || length > int(f.Len)-p.inLen-outerLen ||
			length-header.IPv4Len < int(transports[uint8(second>>16)].shortest) {
			continue
		}
		addresses = bits.RotateLeft64(addresses, addressTurn)
		if !t.Remote(uint32(addresses >> 32)) {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.IP, q.Port, q.Tag = uint32(addresses), uint16(bits.RotateLeft32(be.Uint32(h[20:]), portTurn)), uint16(i)
		n++
	}
	return n
}

// plain6 reports whether the IPv6 header that starts with first, with room bytes from its start to
// the frame's end, is that of a whole TCP or UDP packet with hops left.
func plain6(first uint64, room int) bool {
	length := int(uint16(first >> 16))
	return first>>60 == 6 && uint8(first) > 1 && length <= room-header.IPv6Len && length >= int(transports[uint8(first>>8)].shortest)
}

// admit6 is admit4 for the modes that carry IPv6.
func (p *Path) admit6(outerLen int) (n int) {
	t := p.table.Rules
	for i := range p.frames {
		f := &p.frames[i]
		h := at[[header.IPv6Len]byte](f, p, outerLen)
		if !p.accepts(f) || !plain6(be.Uint64(h[:]), int(f.Len)-p.inLen-outerLen) {
			continue
		}
		remote, subscriber := header.ReadAddr6(h[8:]), header.ReadAddr6(h[24:])
		if outerLen > 0 {
			remote, subscriber = subscriber, remote
		}
		if !t.Remote6(remote) || p.table.Links.Owns(subscriber) || p.table.Links.Owns(remote) {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.To, q.IP, q.Tag = subscriber, 0, uint16(i)
		n++
	}
	return n
}

// admitTranslated makes a query for each plain IPv6 packet, with the IPv4 address that its source
// seems to stand for. That is proved later, when the answer leads back to the same source.
func (p *Path) admitTranslated(shift int) (n int) {
	for i := range p.frames {
		f := &p.frames[i]
		h := at[[header.IPv6Len + 2]byte](f, p, 0)
		if !p.accepts(f) || !plain6(be.Uint64(h[:]), int(f.Len)-p.inLen) {
			continue
		}
		q := &p.queries[uint(n)%pktio.MaxBurst]
		q.To = header.ReadAddr6(h[8:])
		q.IP, q.Port, q.Tag = uint32(q.To.Lo>>(shift&63)), be.Uint16(h[40:]), uint16(i)
		n++
	}
	return n
}

package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/tunnel"
	"softwired/rules"
)

// An innerPacket is the start of the packet in a tunnel, of either family.
type innerPacket [header.IPv6Len + 1]byte

// read returns the packet's length and TOS.
func (c *innerPacket) read(v6 bool) (length int, tos uint8) {
	if v6 {
		return header.IPv6Len + int(be.Uint16(c[4:])), uint8(be.Uint16(c[:]) >> 4)
	}
	return int(be.Uint16(c[2:])), c[1]
}

// clamp lowers the MSS, if the packet is a SYN and the domain asks for that.
func (c *innerPacket) clamp(v6 bool, length int, via *fib.Adjacency) {
	if v6 {
		clamp(unsafe.Slice(&c[header.IPv6Len], length-header.IPv6Len), c[6], via)
	} else if be.Uint16(c[6:])&header.OffsetMask == 0 {
		clamp(unsafe.Slice(&c[header.IPv4Len], length-header.IPv4Len), c[9], via)
	}
}

// decrementTTL takes one off the TTL.
func (c *innerPacket) decrementTTL(v6 bool) {
	if v6 {
		c[7]--
		return
	}
	c[8]--
	sum := uint32(be.Uint16(c[10:])) + 0x100 // what the TTL's word lost, the checksum gains (RFC 1624)
	be.PutUint16(c[10:], uint16(sum+(sum+1)>>16))
}

// mayLoop reports whether an IPv6 address has the IPv4 tunnel end where tunnel.Loops looks for it.
func mayLoop(address *[16]byte, relay rules.Addr) bool {
	return be.Uint32(address[12:]) == uint32(relay.Lo) || be.Uint32(address[2:]) == uint32(relay.Lo)
}

func tunnelProto(v6 bool) uint8 {
	if v6 {
		return header.ProtoIPv6
	}
	return header.ProtoIPv4
}

// outer6 returns the first word of an IPv6 tunnel header.
func outer6(v6 bool, tos uint8, length int) word6 {
	return newWord6(tos, length, tunnelProto(v6), header.DefaultTTL)
}

// wrapIn6 puts an IPv6 header on the packets whose carrier is c.
func (p *Path) wrapIn6(queries []rules.Query, c fib.Carrier) (done int) {
	v6 := c.Inner6()
	for i := range queries {
		q := &queries[i]
		via := &p.fib.Adjacencies[q.Path]
		f := p.frame(q)
		inner := at[innerPacket](f, p, 0)
		length, tos := inner.read(v6)
		if via.Carrier != c || q.To == via.Relay {
			continue
		}
		if length > int(via.Longest[0]) {
			if !v6 {
				done += p.account(q, via).Down.AddOne(p.wrapInTwo(q, f, via, length, tos))
			}
			continue
		}
		if q.Tag&tagFragment != 0 && !p.trackFragment(q, via) {
			continue
		}
		inner.decrementTTL(v6)
		if via.MSS > 0 {
			inner.clamp(v6, length, via)
		}
		p.put6(at[[linkRoom + header.IPv6Len]byte](f, p, -linkRoom-header.IPv6Len), outer6(v6, tos, length), via.Relay,
			q.To)
		p.finish(f, pktio.Access, -header.IPv6Len, length+header.IPv6Len)
		p.account(q, via).Down.Add(1, length+header.IPv6Len)
		done++
	}
	return done
}

// wrapIn4 puts an IPv4 header on the packets whose carrier is c.
func (p *Path) wrapIn4(queries []rules.Query, c fib.Carrier) (done int) {
	v6 := c.Inner6()
	for i := range queries {
		q := &queries[i]
		via := &p.fib.Adjacencies[q.Path]
		f := p.frame(q)
		inner := at[innerPacket](f, p, 0)
		length, tos := inner.read(v6)
		if via.Carrier != c || length > int(via.Longest[0]) || !isFarEnd4(q.To, via) {
			continue
		}
		if v6 && mayLoop((*[16]byte)(inner[8:]), via.Relay) {
			continue
		}
		if q.Tag&tagFragment != 0 && !p.trackFragment(q, via) {
			continue
		}
		df := via.DF
		if !v6 {
			df = be.Uint16(inner[6:]) & header.FlagDF
		}
		inner.decrementTTL(v6)
		if via.MSS > 0 {
			inner.clamp(v6, length, via)
		}
		length += header.IPv4Len
		w := at[[linkRoom + header.IPv4Len]byte](f, p, -linkRoom-header.IPv4Len)
		start := newWord4(tos, length, uint16(p.ids.Next()), df)
		p.put4(w, start, header.DefaultTTL, tunnelProto(v6), via.Relay.Lo<<32|q.To.Lo)
		p.finish(f, pktio.Access, -header.IPv4Len, length)
		p.account(q, via).Down.Add(1, length)
		done++
	}
	return done
}

// isFarEnd4 reports whether a can be the other end of an IPv4 tunnel of via's.
func isFarEnd4(a rules.Addr, via *fib.Adjacency) bool {
	return a.Lo != via.Relay.Lo && rules.Addr{Lo: a.Lo}.Forwardable() && !via.Refuses(a)
}

// A tunnel6 is an IPv6 tunnel header, and the encapsulation limit that may follow.
type tunnel6 [header.IPv6Len + limitLen]byte

// open returns where the packet in the tunnel starts, and its length. That is 0 unless the tunnel
// packet goes to via's end, holds just that packet, and leaves its ECN field as it is.
func (h *tunnel6) open(q *rules.Query, via *fib.Adjacency, v6 bool) (start, length int) {
	start = header.IPv6Len
	proto := h[6]
	if q.Tag&tagLimited != 0 {
		start += limitLen
		proto = h[header.IPv6Len]
	}
	length, tos := (*innerPacket)(unsafe.Add(unsafe.Pointer(h), start)).read(v6)
	isForRelay := proto == tunnelProto(v6) && header.ReadAddr6(h[24:]) == via.Relay
	fillsTunnel := start+length == header.IPv6Len+int(be.Uint16(h[4:])) || q.Tag&tagPair != 0
	if !isForRelay || !fillsTunnel || !tunnel.KeepsECN(h[1]>>4, tos) {
		return start, 0
	}
	return start, length
}

// unwrapFrom6 takes the IPv6 header off the packets whose source is proved.
func (p *Path) unwrapFrom6(queries []rules.Query, c fib.Carrier) (done int) {
	v6 := c.Inner6()
	for i := range queries {
		q := &queries[i]
		via := &p.fib.Adjacencies[q.Path]
		f := p.frame(q)
		outer := at[tunnel6](f, p, 0)
		if via.Upward != c || header.ReadAddr6(outer[8:]) != q.To || q.To == via.Relay {
			continue
		}
		switch start, length := outer.open(q, via, v6); {
		case length == 0:
		case q.Tag&tagPair != 0:
			if q.Tag&tagNotRemote != 0 || length > p.internetMTU {
				continue
			}
			if start, ok := p.join(q, via); ok {
				p.leaveTunnel(q, via, start, length, v6)
				done++
			}
		case q.Tag&tagNotRemote != 0:
			inner := at[innerPacket](f, p, start)
			p.hairpins.add(q, via, inner[9], be.Uint32(inner[16:]), be.Uint16(inner[header.IPv4Len+2:]))
		case length <= p.internetMTU && (q.Tag&tagFragment == 0 || p.trackTunnelledFragment(q, via, start)):
			p.leaveTunnel(q, via, start, length, v6)
			done++
		}
	}
	return done
}

// unwrapFrom4 takes the IPv4 header off the packets whose source is proved.
func (p *Path) unwrapFrom4(queries []rules.Query, c fib.Carrier) (done int) {
	v6 := c.Inner6()
	for i := range queries {
		q := &queries[i]
		via := &p.fib.Adjacencies[q.Path]
		f := p.frame(q)
		w := at[[header.IPv4Len]byte](f, p, 0)
		inner := at[innerPacket](f, p, header.IPv4Len)
		first := word4(be.Uint64(w[0:]))
		second := be.Uint32(w[8:])
		addresses := be.Uint64(w[12:])
		isHoldersTunnel := via.Upward == c && addresses == q.To.Lo<<32|via.Relay.Lo && isFarEnd4(q.To, via)
		isWhole := isPlainHeader4(first, second, addresses) && !first.isFragment()
		if !isHoldersTunnel || !isWhole || w[9] != tunnelProto(v6) {
			continue
		}
		length, tos := inner.read(v6)
		fillsTunnel := length+header.IPv4Len == first.length()
		if !fillsTunnel || length > p.internetMTU || !tunnel.KeepsECN(w[1], tos) {
			continue
		}
		if v6 && mayLoop((*[16]byte)(inner[24:]), via.Relay) {
			continue
		}
		if q.Tag&tagFragment != 0 && !p.trackTunnelledFragment(q, via, header.IPv4Len) {
			continue
		}
		p.leaveTunnel(q, via, header.IPv4Len, length, v6)
		done++
	}
	return done
}

// leaveTunnel sends the packet that starts this far into the IP header of q's frame to the internet.
func (p *Path) leaveTunnel(q *rules.Query, via *fib.Adjacency, start, length int, v6 bool) {
	f := p.frame(q)
	inner := at[innerPacket](f, p, start)
	inner.decrementTTL(v6)
	if via.MSS > 0 {
		inner.clamp(v6, length, via)
	}
	p.putLinkHeader(at[[linkRoom]byte](f, p, start-linkRoom))
	p.finish(f, pktio.Internet, start, length)
	p.account(q, via).Up.Add(1, length)
}

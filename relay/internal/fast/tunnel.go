package fast

import (
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/route"
	"softwired/relay/internal/tunnel"
	"softwired/rules"
)

// A cargo is the start of the packet in a tunnel, of either family.
type cargo [header.IPv6Len + header.TCPFlagsOffset + 1]byte

// read returns the packet's length and TOS, and its TCPFlagSYN.
func (c *cargo) read(v6 bool) (length int, tos, syn uint8) {
	if v6 {
		return header.IPv6Len + int(be.Uint16(c[4:])), uint8(be.Uint16(c[:]) >> 4), c[header.IPv6Len+header.TCPFlagsOffset] & transports[c[6]].syn
	}
	return int(be.Uint16(c[2:])), c[1], c[header.IPv4Len+header.TCPFlagsOffset] & transports[c[9]].syn
}

// hop takes one off the TTL.
func (c *cargo) hop(v6 bool) {
	if v6 {
		c[7]--
		return
	}
	c[8]--
	sum := uint32(be.Uint16(c[10:])) + 0x100
	be.PutUint16(c[10:], uint16(sum+(sum+1)>>16))
}

// mayLoop reports whether an IPv6 address has the IPv4 tunnel end where tunnel.Loops looks for it.
func mayLoop(address *[16]byte, relay rules.Addr) bool {
	return be.Uint32(address[12:]) == uint32(relay.Lo) || be.Uint32(address[2:]) == uint32(relay.Lo)
}

func tunnelProto(v6 bool) uint64 {
	if v6 {
		return header.ProtoIPv6
	}
	return header.ProtoIPv4
}

// wrapIn6 puts an IPv6 header on the packets whose route has the carrier c.
func (p *Path) wrapIn6(queries []rules.Query, c route.Carrier) (done int) {
	v6 := c.Inner6()
	rest := 6<<60 | tunnelProto(v6)<<8 | header.DefaultTTL
	for i := range queries {
		q := &queries[i]
		r, f := &p.table.Routes[q.Path], &p.frames[q.Tag]
		if r.Carrier != c || q.To == r.Relay {
			continue
		}
		inner := at[cargo](f, p, 0)
		length, tos, syn := inner.read(v6)
		if length > int(r.Longest[0]) || syn&r.Clamp != 0 {
			continue
		}
		inner.hop(v6)
		w := at[[linkRoom + header.IPv6Len]byte](f, p, -linkRoom-header.IPv6Len)
		*(*[linkRoom]byte)(w[:]) = p.linkHeader()
		be.PutUint64(w[linkRoom:], rest|uint64(tos)<<52|uint64(length)<<16)
		be.PutUint64(w[linkRoom+8:], r.Relay.Hi)
		be.PutUint64(w[linkRoom+16:], r.Relay.Lo)
		be.PutUint64(w[linkRoom+24:], q.To.Hi)
		be.PutUint64(w[linkRoom+32:], q.To.Lo)
		p.finish(f, pktio.Access, -header.IPv6Len, length+header.IPv6Len)
		p.domains[r.Counters].Down.Add(1, length+header.IPv6Len)
		done++
	}
	return done
}

// wrapIn4 puts an IPv4 header on the packets whose route has the carrier c.
func (p *Path) wrapIn4(queries []rules.Query, c route.Carrier) (done int) {
	v6 := c.Inner6()
	middle := header.DefaultTTL<<24 | tunnelProto(v6)<<16
	for i := range queries {
		q := &queries[i]
		r, f := &p.table.Routes[q.Path], &p.frames[q.Tag]
		if r.Carrier != c || q.To.Lo == r.Relay.Lo || (rules.Addr{Lo: q.To.Lo}).Martian() {
			continue
		}
		inner := at[cargo](f, p, 0)
		length, tos, syn := inner.read(v6)
		if length > int(r.Longest[0]) || syn&r.Clamp != 0 || v6 && mayLoop((*[16]byte)(inner[8:]), r.Relay) {
			continue
		}
		df := r.DF
		if !v6 {
			df = be.Uint16(inner[6:]) & header.FlagDF
		}
		inner.hop(v6)
		length += header.IPv4Len
		start, addresses := (0x4500|uint64(tos))<<48|uint64(length)<<32|uint64(uint16(p.ids.Next()))<<16|uint64(df), r.Relay.Lo<<32|q.To.Lo
		w := at[[linkRoom + header.IPv4Len]byte](f, p, -linkRoom-header.IPv4Len)
		*(*[linkRoom]byte)(w[:]) = p.linkHeader()
		be.PutUint64(w[linkRoom:], start)
		be.PutUint32(w[linkRoom+8:], uint32(middle)|uint32(header.Sum(start+middle).Add(addresses).Checksum()))
		be.PutUint64(w[linkRoom+12:], addresses)
		p.finish(f, pktio.Access, -header.IPv4Len, length)
		p.domains[r.Counters].Down.Add(1, length)
		done++
	}
	return done
}

// unwrapFrom6 takes the IPv6 header off the packets whose source is proved.
func (p *Path) unwrapFrom6(queries []rules.Query, c route.Carrier) (done int) {
	v6 := c.Inner6()
	proto := uint8(tunnelProto(v6))
	for i := range queries {
		q := &queries[i]
		r, f := &p.table.Routes[q.Path], &p.frames[q.Tag]
		w, inner := at[[header.IPv6Len]byte](f, p, 0), at[cargo](f, p, header.IPv6Len)
		if r.Upward != c || w[6] != proto || header.ReadAddr6(w[8:]) != q.To || header.ReadAddr6(w[24:]) != r.Relay || q.To == r.Relay {
			continue
		}
		length, tos, syn := inner.read(v6)
		if length != int(be.Uint16(w[4:])) || length > p.table.Links[pktio.Internet].MTU || syn&r.Clamp != 0 ||
			!tunnel.KeepsECN(w[1]>>4, tos) {
			continue
		}
		inner.hop(v6)
		*(*[linkRoom]byte)(w[header.IPv6Len-linkRoom:]) = p.linkHeader()
		p.finish(f, pktio.Internet, header.IPv6Len, length)
		p.domains[r.Counters].Up.Add(1, length)
		done++
	}
	return done
}

// unwrapFrom4 takes the IPv4 header off the packets whose source is proved.
func (p *Path) unwrapFrom4(queries []rules.Query, c route.Carrier) (done int) {
	v6 := c.Inner6()
	proto := uint8(tunnelProto(v6))
	for i := range queries {
		q := &queries[i]
		r, f := &p.table.Routes[q.Path], &p.frames[q.Tag]
		w, inner := at[[header.IPv4Len]byte](f, p, 0), at[cargo](f, p, header.IPv4Len)
		first, second, addresses := be.Uint64(w[0:]), be.Uint32(w[8:]), be.Uint64(w[12:])
		if r.Upward != c || w[9] != proto || addresses != q.To.Lo<<32|r.Relay.Lo || q.To.Lo == r.Relay.Lo ||
			(rules.Addr{Lo: q.To.Lo}).Martian() || !plain4(first, second, addresses) {
			continue
		}
		length, tos, syn := inner.read(v6)
		if length+header.IPv4Len != int(uint16(first>>32)) || length > p.table.Links[pktio.Internet].MTU || syn&r.Clamp != 0 ||
			!tunnel.KeepsECN(w[1], tos) || v6 && mayLoop((*[16]byte)(inner[24:]), r.Relay) {
			continue
		}
		inner.hop(v6)
		*(*[linkRoom]byte)(w[header.IPv4Len-linkRoom:]) = p.linkHeader()
		p.finish(f, pktio.Internet, header.IPv4Len, length)
		p.domains[r.Counters].Up.Add(1, length)
		done++
	}
	return done
}

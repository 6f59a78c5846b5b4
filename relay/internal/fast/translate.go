package fast

import (
	"math/bits"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/route"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// A window is the memory in which a header changes family. The transport header stays where it is:
//
//	| link | IPv6                  | transport |
//	         | link | IPv4         | transport |
type window [at4 + header.IPv4Len + 32]byte

const (
	at6         = linkRoom
	at4         = at6 + xlat.Growth
	atTransport = at6 + header.IPv6Len
)

// sum6 returns the ones' complement sum of two IPv6 addresses and one more word, in one carry chain.
func sum6(a, b rules.Addr, more uint64) header.Sum {
	sum, carry := bits.Add64(a.Hi, a.Lo, 0)
	sum, carry = bits.Add64(sum, b.Hi, carry)
	sum, carry = bits.Add64(sum, b.Lo, carry)
	sum, carry = bits.Add64(sum, more, carry)
	sum, carry = bits.Add64(sum, 0, carry)
	return header.Sum(sum + carry)
}

// translateTo6 is RFC 7915, sections 4.1 and 4.5, for the queries whose route translates.
func (p *Path) translateTo6(queries []rules.Query, _ route.Carrier) (done int) {
	for i := range queries {
		q := &queries[i]
		r, f := &p.table.Routes[q.Path], &p.frames[q.Tag]
		w := at[window](f, p, -at4)
		first := be.Uint64(w[at4:])
		length, t := int(uint16(first>>32)), transports[w[at4+9]]
		field := w[atTransport+t.checksum&31:]
		old := be.Uint16(field)
		if r.Carrier != route.Translated || length > int(r.Longest[first>>14&1]) || old == 0 ||
			w[atTransport+header.TCPFlagsOffset]&t.syn&r.Clamp != 0 {
			continue
		}

		addresses := be.Uint64(w[at4+12:])
		src := r.DMR.Embed(uint32(addresses >> 32))
		sum := sum6(src, q.To, ^addresses).Add(uint64(^old)).Checksum()
		if sum == 0 && t.syn == 0 {
			sum = 0xffff
		}
		be.PutUint16(field, sum)

		proto, ttl := uint64(w[at4+9]), uint64(w[at4+8])
		*(*[linkRoom]byte)(w[:]) = p.linkHeader()
		be.PutUint64(w[at6:], 6<<60|first>>48&0xff<<52|uint64(length-header.IPv4Len)<<16|proto<<8|(ttl-1))
		be.PutUint64(w[at6+8:], src.Hi)
		be.PutUint64(w[at6+16:], src.Lo)
		be.PutUint64(w[at6+24:], q.To.Hi)
		be.PutUint64(w[at6+32:], q.To.Lo)
		p.finish(f, pktio.Access, -xlat.Growth, length+xlat.Growth)
		p.domains[r.Counters].Down.Add(1, length+xlat.Growth)
		done++
	}
	return done
}

// translateTo4 is RFC 7915, sections 5.1 and 5.5, for the queries whose source is proved.
func (p *Path) translateTo4(queries []rules.Query, _ route.Carrier) (done int) {
	for i := range queries {
		q := &queries[i]
		r, f := &p.table.Routes[q.Path], &p.frames[q.Tag]
		w := at[window](f, p, -at6)
		dst := header.ReadAddr6(w[at6+24:])
		if r.Upward != route.Translated || header.ReadAddr6(w[at6+8:]) != q.To || !r.DMR.Contains(dst) {
			continue
		}
		remote, first := r.DMR.Extract(dst), be.Uint64(w[at6:])
		length, t := int(uint16(first>>16))+header.IPv4Len, transports[uint8(first>>8)]
		field := w[atTransport+t.checksum&31:]
		old := be.Uint16(field)
		if length > p.table.Links[pktio.Internet].MTU || old == 0 ||
			w[atTransport+header.TCPFlagsOffset]&t.syn&r.Clamp != 0 || !p.table.Rules.Remote(remote) {
			continue
		}

		addresses := uint64(q.IP)<<32 | uint64(remote)
		sum := (^sum6(q.To, dst, ^addresses)).Add(uint64(^old)).Checksum()
		if sum == 0 && t.syn == 0 {
			sum = 0xffff
		}
		be.PutUint16(field, sum)

		df := uint64(xlat.LargestWithoutDF-length) >> 63 * header.FlagDF
		start := (0x4500|first>>52&0xff)<<48 | uint64(length)<<32 | uint64(uint16(p.ids.Next()))<<16 | df
		middle := uint32(uint8(first)-1)<<24 | uint32(uint8(first>>8))<<16
		*(*[linkRoom]byte)(w[at4-linkRoom:]) = p.linkHeader()
		be.PutUint64(w[at4:], start)
		be.PutUint32(w[at4+8:], middle|uint32(header.Sum(start+uint64(middle)).Add(addresses).Checksum()))
		be.PutUint64(w[at4+12:], addresses)
		p.finish(f, pktio.Internet, xlat.Growth, length)
		p.domains[r.Counters].Up.Add(1, length)
		done++
	}
	return done
}

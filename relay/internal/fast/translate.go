package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// A translationWindow is the memory in which a header changes family. The transport header stays where it is:
//
//	| link | IPv6                  | transport |
//	         | link | IPv4         | transport |
type translationWindow [at4 + header.IPv4Len + 32]byte

const (
	at6         = linkRoom
	at4         = at6 + xlat.Growth
	atTransport = at6 + header.IPv6Len
)

// payload returns the transport header in w, and what follows it.
func (w *translationWindow) payload(length int) []byte { return unsafe.Slice(&w[atTransport], length) }

// put6 writes a link header and an IPv6 header, whose first word is given.
func (p *Path) put6(w *[linkRoom + header.IPv6Len]byte, first word6, src, dst rules.Addr) {
	p.putLinkHeader((*[linkRoom]byte)(w[:]))
	be.PutUint64(w[linkRoom:], uint64(first))
	header.PutAddr6(w[linkRoom+8:], src)
	header.PutAddr6(w[linkRoom+24:], dst)
}

// clamp lowers the MSS in a payload, if it is a SYN and the domain asks for that.
func clamp(payload []byte, proto uint8, via *fib.Adjacency) {
	if via.MSS > 0 && proto == header.ProtoTCP {
		header.TCP(payload).ClampMSS(via.MSS)
	}
}

// translateTo6 is RFC 7915, section 4, for the queries whose domain translates.
func (p *Path) translateTo6(queries []rules.Query, _ fib.Carrier) (done int) {
	for i := range queries {
		q := &queries[i]
		via := &p.fib.Adjacencies[q.Path]
		if via.Carrier != fib.Translated {
			continue
		}
		if q.Tag&tagFragment != 0 {
			done += p.fragmentTo6(q, via)
			continue
		}
		f := p.frame(q)
		if q.Tag&tagError != 0 {
			done += p.account(q, via).Down.AddOne(p.errorTo6(q, f, via))
			continue
		}
		w := at[translationWindow](f, p, -at4)
		first := word4(be.Uint64(w[at4:]))
		addresses := be.Uint64(w[at4+12:])
		proto := w[at4+9]
		length := first.length()
		if length > int(via.Longest[first.df()]) {
			continue
		}
		src := via.DMR.Embed(uint32(addresses >> 32))
		if q.Tag&tagPortless == 0 {
			payload := w.payload(length - header.IPv4Len)
			after := header.Addresses(src, q.To)
			if proto != header.ProtoUDP || header.UDP(w[atTransport:]).Checksum() != 0 {
				xlat.Transport(payload, proto, len(payload), header.Sum(addresses), after)
				clamp(payload, proto, via)
			} else if !xlat.SupplyChecksum(payload, after) {
				continue
			}
		}
		ttl := w[at4+8]
		start := newWord6(first.tos(), length-header.IPv4Len, xlat.Proto(proto), ttl-1)
		p.put6((*[atTransport]byte)(w[:]), start, src, q.To)
		p.finish(f, pktio.Access, -xlat.Growth, length+xlat.Growth)
		p.account(q, via).Down.Add(1, length+xlat.Growth)
		done++
	}
	return done
}

// translateTo4 is RFC 7915, section 5, for the queries whose source is proved.
func (p *Path) translateTo4(queries []rules.Query, _ fib.Carrier) (done int) {
	for i := range queries {
		q := &queries[i]
		via := &p.fib.Adjacencies[q.Path]
		f := p.frame(q)
		w := at[translationWindow](f, p, -at6)
		dst := header.ReadAddr6(w[at6+24:])
		if via.Upward != fib.Translated || header.ReadAddr6(w[at6+8:]) != q.To || !via.DMR.Contains(dst) {
			continue
		}
		remote := via.DMR.Extract(dst)
		first := word6(be.Uint64(w[at6:]))
		length := first.payloadLen() + header.IPv4Len
		proto := first.next()
		if !p.fib.Rules.Remote(remote) {
			p.hairpins.add(q, via, proto, remote, be.Uint16(w[atTransport+2:]))
			continue
		}
		if q.Tag&tagFragment != 0 {
			done += p.fragmentTo4(q, via, remote)
			continue
		}
		if q.Tag&tagError != 0 {
			done += p.account(q, via).Up.AddOne(p.errorTo4(q, f, via, remote))
			continue
		}
		if length > p.internetMTU {
			continue
		}
		addresses := uint64(q.IP)<<32 | uint64(remote)
		payload := w.payload(length - header.IPv4Len)
		xlat.Transport(payload, proto, len(payload), header.Addresses(q.To, dst), header.Sum(addresses))
		clamp(payload, proto, via)

		start := newWord4(first.class(), length, uint16(p.ids.Next()), translatedDF(length))
		p.put4((*[linkRoom + header.IPv4Len]byte)(w[at4-linkRoom:]), start,
			first.hopLimit()-1, xlat.Proto(proto), addresses)
		p.finish(f, pktio.Internet, xlat.Growth, length)
		p.account(q, via).Up.Add(1, length)
		done++
	}
	return done
}

// translatedDF returns the flags of a translated IPv4 packet of this length. The difference has its top bit set
// just if the packet is to have DF, which saves a branch.
func translatedDF(length int) uint16 {
	return uint16(uint64(xlat.LargestWithoutDF-length)>>63) * header.FlagDF
}

// put4 writes a link header and an IPv4 header.
func (p *Path) put4(w *[linkRoom + header.IPv4Len]byte, first word4, ttl, proto uint8, addresses uint64) {
	p.putLinkHeader((*[linkRoom]byte)(w[:]))
	putHeader4((*[header.IPv4Len]byte)(w[linkRoom:]), first, ttl, proto, addresses)
}

// putHeader4 writes an IPv4 header. It adds the checksum.
func putHeader4(h *[header.IPv4Len]byte, first word4, ttl, proto uint8, addresses uint64) {
	second := uint32(ttl)<<24 | uint32(proto)<<16
	be.PutUint64(h[:], uint64(first))
	be.PutUint32(h[8:], second|uint32(header.Sum(uint64(first)+uint64(second)).Add(addresses).Checksum()))
	be.PutUint64(h[12:], addresses)
}

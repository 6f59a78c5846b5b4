package fast

import (
	"math/bits"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// A translated packet keeps its transport header where it is:
//
//	| link | IPv6                  | transport |
//	         | link | IPv4         | transport |

// admitTranslated returns the lanes that are worth a lookup, and fills in the IPv4 address that each source seems to
// stand for. That is proved later, when the answer leads back to the same source.
func (p *Path) admitTranslated(s lanes.Set) lanes.Set {
	sound := p.read6(s, &p.outer6, &p.packet, 0)
	fragments := lanes.Equal(sound, &p.packet.proto, header.ProtoFragment)
	if fragments != 0 {
		p.possible = fragments
		fragments = p.readFragmentHeaders(fragments)
		p.skipExtensions(fragments, &p.packet)
		lanes.Load4(sound, p.outer6.transport[0].Quad(), &p.places, p.transportAt())
	}
	admitted := p.classify(sound, &p.outer6.transport, true)
	whole := admitted &^ p.possible
	if others := sound &^ admitted &^ p.possible; others != 0 {
		whole |= p.admitOthers(others)
	}
	for i := range (s &^ whole &^ p.possible).All {
		if header.IsExtension(uint8(p.packet.proto.At(i))) { // a Fragment header may follow
			p.possible |= lanes.Only(i)
		}
	}
	if p.possible != 0 {
		whole |= p.admitFragments(fragments, admitted)
	}
	p.fib.Rules.GuessAll(whole, &p.outer6.src, &p.lookups)
	return whole
}

// readFragmentHeaders puts what the Fragment header says where IPv4 has it. It returns the lanes that are only part of
// a datagram.
func (p *Path) readFragmentHeaders(s lanes.Set) (parts lanes.Set) {
	k := p.columns
	for v := range s.Vectors() {
		k := lanes.Slide(k, v)
		place, id := k.outer6.transport[0].V, k.outer6.transport[1].V
		flags := lanes.Field(place, 3, 13).Or(place.And(lanes.Of(1)).ShiftAllLeft(13))
		k.id.V = id
		k.ip4.second.V = id.ShiftAllLeft(16).Or(flags)
		parts |= lanes.SetOf(flags.Greater(lanes.Of(0)), v)
	}
	lanes.Done()
	s &= parts
	return s
}

// translateHeaders is RFC 7915, 5.1, from outer6 to ip4, but for the time to live and what seal4 adds.
// It returns the lanes that are meant for their domain's DMR.
func (p *Path) translateHeaders(s lanes.Set) lanes.Set {
	s = p.extract(s)
	for i := range (s & p.errors).All {
		p.packet.length.Put(i, uint32(errorLen4(int(p.packet.payload.At(i)))))
	}
	return p.withRemoteEnds(s, &p.ip4.dst)
}

func (p *Path) extract(s lanes.Set) lanes.Set {
	k, vias, spread, fragments := p.columns, &p.via.Columns, p.via.Mask(), p.possible

	mayBeCut := lanes.Splat(xlat.LargestWithoutDF)
	var meant, doubtful lanes.Set
	for v := range s.Vectors() {
		k, via := lanes.Slide(k, v), lanes.Slide(vias, v&spread)
		dmr, dst := &via.Own, &k.outer6.dst
		prefix := dst[0].V.And(dmr.Mask[0].V).Xor(dmr.Prefix[0].V)
		prefix = prefix.Or(dst[1].V.And(dmr.Mask[1].V).Xor(dmr.Prefix[1].V))
		prefix = prefix.Or(dst[2].V.And(dmr.Mask[2].V).Xor(dmr.Prefix[2].V))
		ok := via.Upward.V.Equal(lanes.Of(uint8(fib.Translated)))
		ok = ok.And(prefix.Equal(lanes.Of(0)))
		meant |= lanes.SetOf(ok, v)

		belowU := rules.LowWord(dst[2].V.And(lanes.Low(24)), dmr.LoShift.V)
		k.ip4.dst.V = dst[1].V.ShiftLeft(dmr.HiShift.V).Or(belowU).Or(lanes.ShiftRight(dst[3].V, dmr.LoShift.V))
		k.ip4.src.V = k.lookups.IP.V

		proto := k.packet.proto.V
		isICMP := proto.Equal(lanes.Of(header.ProtoICMPv6))
		proto = proto.Sub(lanes.Of(header.ProtoICMPv6 - header.ProtoICMP).Masked(isICMP))
		length := k.packet.payload.V.Add(lanes.Of(header.IPv4Len))
		k.packet.proto.V, k.packet.length.V = proto, length
		k.ip4.first.V = lanes.Of(0x45).ShiftAllLeft(8).Or(k.packet.tos.V).ShiftAllLeft(16).Or(length)
		df := lanes.Of(header.FlagDF >> 8).ShiftAllLeft(8).Masked(length.Greater(mayBeCut))
		k.ip4.second.V = lanes.Select(lanes.MaskOf(fragments, v), k.ip4.second.V, df)
		k.ip4.third.V = k.outer6.second.V.ShiftAllLeft(8).Or(proto).ShiftAllLeft(16)

		// An echo may be nothing but zeros: see xlat.Transport.
		doubtful |= lanes.SetOf(isICMP.And(k.outer6.transport[1].V.Equal(lanes.Of(0))), v)
	}
	lanes.Done()
	s &= meant
	s &^= doubtful &^ p.errors
	return s
}

// translateTo4 sends the lanes whose headers are translated.
func (p *Path) translateTo4(s lanes.Set) {
	fragments := s & p.possible
	if fragments != 0 {
		p.foldIDs(fragments)
	}
	p.findChecksums(s)
	p.adjustChecksums(s, &p.outer6.src, &p.outer6.dst, false)
	p.size = p.packet.length
	p.put4(s, s&^fragments, &p.ip4, 1, p.start)
	p.send(s, p.start, p.exit(pktio.Internet, false), counted(pktio.Internet))
}

func (p *Path) findChecksums(s lanes.Set) {
	p.patchAt = p.checksumAt
	lanes.Load1(s, &p.patch, &p.places, &p.patchAt)
}

// adjustChecksums is xlat.Transport on the patch, for a change from ip4's addresses to these, or back.
func (p *Path) adjustChecksums(s lanes.Set, src, dst *lanes.Quad, to6 bool) {
	k := p.columns
	sign, request := lanes.Low(32), lanes.Of(header.ICMPv6Echo)
	if to6 {
		sign, request = lanes.Of(0), lanes.Of(header.ICMPEcho)
	}
	zero := lanes.Splat(32 * 0xffff) // keeps the sum above 0
	bias, echoBias := lanes.Splat(6*lanes.Bias), lanes.Splat(8*lanes.Bias+header.ProtoICMPv6)
	for v := range s.Vectors() {
		k, src, dst := lanes.Slide(k, v), lanes.Slide(src, v), lanes.Slide(dst, v)
		proto, old := k.packet.proto.V, lanes.Swap(k.patch.V)
		isEcho := proto.Equal(lanes.Of(header.ProtoICMP))
		isUDP := proto.Equal(lanes.Of(header.ProtoUDP))

		gain := lanes.Biased(src[0].V).Add(lanes.Biased(src[1].V)).Add(lanes.Biased(src[2].V))
		gain = gain.Add(lanes.Biased(src[3].V)).Add(lanes.Biased(dst[0].V)).Add(lanes.Biased(dst[1].V))
		gain = gain.Add(lanes.Biased(dst[2].V)).Add(lanes.Biased(dst[3].V))
		// ICMP has a pseudo-header only in IPv6.
		withoutICMP := gain.Sub(lanes.Biased(k.ip4.src.V)).Sub(lanes.Biased(k.ip4.dst.V)).Add(bias)
		gain = lanes.Select(isEcho, gain.Add(k.packet.payload.V).Add(echoBias), withoutICMP)

		top := lanes.ShiftRight(old, lanes.Of(16))
		requests := lanes.Of(header.ICMPEcho ^ header.ICMPv6Echo)
		replies := lanes.Of(header.ICMPEchoReply ^ header.ICMPv6EchoReply)
		newTop := top.Xor(lanes.Select(top.ShiftAllRight(8).Equal(request), requests, replies).ShiftAllLeft(8).Masked(isEcho))

		checksum := old.And(lanes.Low(16))
		sum := zero.Sub(checksum).Add(gain.Xor(sign).Sub(sign)).Add(newTop.Sub(top))
		sum = lanes.Halves(lanes.Halves(sum)).Xor(lanes.Low(16))
		// UDP keeps 0 to mean that there is no checksum.
		sum = sum.Or(lanes.Low(16).Masked(isUDP.And(sum.Equal(lanes.Of(0)))))

		hasOne := proto.Equal(lanes.Of(header.ProtoTCP)).Or(isEcho).Or(isUDP.And(checksum.Greater(lanes.Of(0))))
		hasOne = hasOne.And(k.ip4.second.V.And(lanes.Low(13)).Equal(lanes.Of(0)))
		k.patch.V = lanes.Swap(lanes.Select(hasOne, newTop.ShiftAllLeft(16).Or(sum), old))
	}
	lanes.Done()
}

// summable returns the lanes less those that lack a checksum, and have a length that makes no sense.
func (p *Path) summable(s lanes.Set) lanes.Set {
	for i := range (s & p.unsummed &^ p.later).All {
		if n := p.ip4.transport[1].At(i) >> 16; n < header.UDPLen || n > p.packet.payload.At(i) {
			s &^= lanes.Only(i)
		}
	}
	return s
}

// translateTo6 is RFC 7915, section 4, for lanes whose checksums have been found.
func (p *Path) translateTo6(s lanes.Set, direction uintptr) {
	p.embed(s)
	p.adjustChecksums(s, &p.outer6.src, &p.lookups.To, true)
	fragments := s & p.possible
	if fragments != 0 {
		p.addFragmentHeaders(fragments)
	}
	offset := p.start - xlat.Growth
	p.put6(s, offset)
	p.send(s, offset, p.exit(pktio.Access, true), direction)
	for _, i := range fragments.List(&p.list) {
		p.places[i%lanes.Chunk] += header.FragmentLen
	}
	for i := range (s & p.unsummed &^ p.later).All {
		xlat.SupplyChecksum(p.payload(i), header.Addresses(rules.AddrAt(&p.outer6.src, i), p.holder(i)))
	}
}

// embed makes outer6 the translation of ip4. Its destination is the answer to the lookup.
func (p *Path) embed(s lanes.Set) {
	k, vias, spread := p.columns, &p.via.Columns, p.via.Mask()

	for v := range s.Vectors() {
		k, via := lanes.Slide(k, v), lanes.Slide(vias, v&spread)
		dmr, out := &via.Own, &k.outer6
		ip, proto := k.ip4.src.V, k.packet.proto.V
		out.src[0].V = dmr.Prefix[0].V
		out.src[1].V = dmr.Prefix[1].V.Or(lanes.ShiftRight(ip, dmr.HiShift.V))
		out.src[2].V = dmr.Prefix[2].V.Or(rules.HighWord(ip, dmr.LoShift.V).And(lanes.Low(24)))
		out.src[3].V = dmr.Prefix[3].V.Or(ip.ShiftLeft(dmr.LoShift.V))

		isICMP := proto.Equal(lanes.Of(header.ProtoICMP))
		next := proto.Add(lanes.Of(header.ProtoICMPv6 - header.ProtoICMP).Masked(isICMP))
		hops := lanes.Field(k.ip4.third.V, 24, 8).Sub(lanes.Of(1))
		k.head[0].V = lanes.Swap(lanes.Of(6).ShiftAllLeft(8).Or(k.packet.tos.V).ShiftAllLeft(20))
		k.head[1].V = lanes.Swap(k.packet.payload.V.ShiftAllLeft(8).Or(next).ShiftAllLeft(8).Or(hops))
		k.size.V = k.packet.payload.V.Add(lanes.Of(header.IPv6Len))
	}
	lanes.Done()
}

// addFragmentHeaders writes one before each lane's payload, and has outer6 say so.
// The IPv6 header then starts earlier, so their places move back until they are sent.
func (p *Path) addFragmentHeaders(s lanes.Set) {
	k, offset := p.columns, p.transportAt()-header.FragmentLen
	for _, i := range s.List(&p.list) {
		second, flags := bits.ReverseBytes32(k.head[1].At(i)), k.ip4.second.At(i)
		// IPv4 has the flags above the offset, and IPv6 has them below it.
		place := bits.RotateLeft16(uint16(flags)&fragmentBits, 3)
		be.PutUint64(at[[8]byte](p, i, offset)[:], uint64(second>>8)<<56|uint64(place)<<32|uint64(flags>>16))
		k.head[1].Put(i, bits.ReverseBytes32(second&^0xff00+header.FragmentLen<<16|header.ProtoFragment<<8))
		k.size.Put(i, k.size.At(i)+header.FragmentLen)
		k.patchAt.Put(i, k.patchAt.At(i)+header.FragmentLen)
		k.places[i%lanes.Chunk] -= header.FragmentLen
	}
}

package fast

import (
	"encoding/binary"
	"slices"
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
)

func tunnelProto(v6 bool) uint8 {
	if v6 {
		return header.ProtoIPv6
	}
	return header.ProtoIPv4
}

// admitTunnels reads the outer headers, and returns the lanes that may hold a whole packet.
func (p *Path) admitTunnels(s lanes.Set) lanes.Set {
	if !p.carrier.Outer6() {
		sound, fragments := p.read4(s, &p.outer4, &p.tunnel, 0)
		sound &^= fragments
		p.possible = s &^ sound
		// Later steps take the ends of any tunnel from outer6.
		p.outer6.src, p.outer6.dst = lanes.Quad{}, lanes.Quad{}
		p.outer6.src[3], p.outer6.dst[3] = p.outer4.src, p.outer4.dst
		return sound
	}
	sound := p.read6(s, &p.outer6, &p.tunnel, 0)
	whole := lanes.Equal(sound, &p.tunnel.proto, uint32(tunnelProto(p.v6)))
	if whole == s {
		return s
	}
	// That is the Destination Options header with just an encapsulation limit in it (RFC 2473, 5.1).
	limited := p.withShortExtension(lanes.Equal(sound, &p.tunnel.proto, header.ProtoDestOptions))
	p.skipExtensions(limited, &p.tunnel)
	p.possible = s &^ whole &^ limited
	if !p.v6 && !p.fragments.stopped {
		p.admitPairs(lanes.Equal(sound, &p.tunnel.proto, header.ProtoFragment) &^ limited)
	}
	return whole | limited | p.pairs
}

// withShortExtension returns the lanes whose extension header has the least length.
func (p *Path) withShortExtension(s lanes.Set) (short lanes.Set) {
	words := &p.outer6.transport[0]
	for v := range s.Vectors() {
		words := lanes.Slide(words, v)
		short |= lanes.SetOf(lanes.Field(words.V, 16, 8).Equal(lanes.Of(0)), v)
	}
	lanes.Done()
	s &= short
	return s
}

// checkTunnels returns the lanes whose tunnel packet goes to their domain's end, holds just their packet, and leaves
// its ECN field as it is.
func (p *Path) checkTunnels(s lanes.Set) lanes.Set {
	k, vias, spread := p.columns, &p.via.Columns, p.via.Mask()
	carrier, proto := lanes.Of(uint8(p.carrier)), lanes.Of(tunnelProto(p.v6))
	var sound lanes.Set
	for v := range s.Vectors() {
		k, via := lanes.Slide(k, v), lanes.Slide(vias, v&spread)
		outerTOS := k.tunnel.tos.V
		// See tunnel.KeepsECN.
		changedECN := outerTOS.Xor(k.packet.tos.V).And(lanes.Of(3)).Masked(lanes.Of(0).Greater(outerTOS.ShiftAllLeft(31)))

		ok := via.Upward.V.Equal(carrier)
		ok = ok.And(k.tunnel.proto.V.Equal(proto))
		ok = ok.And(k.tunnel.payload.V.Equal(k.packet.length.V))
		ok = ok.And(changedECN.Equal(lanes.Of(0)))
		sound |= lanes.SetOf(ok, v)
	}
	lanes.Done()
	s &= sound
	s &= lanes.Alike(s, &k.outer6.dst, vias.Own.Prefix[0].Quad(), spread)
	return p.withFarEnds(s, p.carrier)
}

// withFarEnds returns the lanes whose subscriber can be the other end of a tunnel of the relay's.
func (p *Path) withFarEnds(s lanes.Set, c fib.Carrier) lanes.Set {
	to := &p.lookups.To
	s &^= lanes.Alike(s, to, p.via.Columns.Own.Prefix[0].Quad(), p.via.Mask())
	if c.Outer6() {
		return s
	}
	doubtful := s
	if !p.fib.GlobalOnly {
		doubtful = p.fib.Prefilter4.Catch(s, &to[3], &p.scratch)
	}
	for i := range doubtful.All {
		if a := p.holder(i); !a.Forwardable() || p.adjacency(i).Refuses(a) {
			s &^= lanes.Only(i)
		}
	}
	if p.v6 {
		s &^= p.mayLoop(s)
	}
	return s
}

// mayLoop returns the lanes whose remote IPv6 address has the relay's IPv4 end where tunnel.Loops looks for it.
func (p *Path) mayLoop(s lanes.Set) (found lanes.Set) {
	remote, _ := p.ends6()
	own, spread := &p.via.Columns.Own.Prefix[3], p.via.Mask()
	for v := range s.Vectors() {
		remote := lanes.Slide(remote, v)
		own := lanes.Slide(own, v&spread).V
		as6to4 := remote[0].V.ShiftAllLeft(16).Or(lanes.ShiftRight(remote[1].V, lanes.Of(16)))
		found |= lanes.SetOf(as6to4.Equal(own).Or(remote[3].V.Equal(own)), v)
	}
	lanes.Done()
	return found
}

// decrementTTLs makes the patch the word that has the packet's time to live, with one taken off.
func (p *Path) decrementTTLs(s lanes.Set) {
	k := p.columns
	if p.v6 {
		offset := lanes.Splat(uint32(p.start + 4))
		for v := range s.Vectors() {
			k := lanes.Slide(k, v)
			k.patch.V = lanes.Swap(k.ip6.second.V.Sub(lanes.Of(1)))
			k.patchAt.V = offset
		}
		lanes.Done()
		return
	}
	offset := lanes.Splat(uint32(p.start + 8))
	for v := range s.Vectors() {
		k := lanes.Slide(k, v)
		third := k.ip4.third.V
		// What the TTL's word loses, the checksum gains (RFC 1624).
		sum := third.And(lanes.Low(16)).Add(lanes.Low(8)).Add(lanes.Of(1))
		sum = sum.Add(sum.Add(lanes.Of(1)).ShiftAllRight(16)).And(lanes.Low(16))
		k.patch.V = lanes.Swap(third.AndNot(lanes.Low(16)).Sub(lanes.Of(1).ShiftAllLeft(24)).Or(sum))
		k.patchAt.V = offset
	}
	lanes.Done()
}

// wrapIn6 puts an IPv6 header on each packet.
func (p *Path) wrapIn6(s lanes.Set, direction uintptr) {
	k, vias, spread := p.columns, &p.via.Columns, p.via.Mask()

	last := lanes.Splat(uint32(tunnelProto(p.v6))<<8 | header.DefaultTTL)
	for v := range s.Vectors() {
		k, via := lanes.Slide(k, v), lanes.Slide(vias, v&spread)
		out, own := &k.outer6, &via.Own.Prefix
		k.head[0].V = lanes.Swap(lanes.Of(6).ShiftAllLeft(8).Or(k.packet.tos.V).ShiftAllLeft(20))
		k.head[1].V = lanes.Swap(k.packet.length.V.ShiftAllLeft(16).Or(last))
		out.src[0].V, out.src[1].V, out.src[2].V, out.src[3].V = own[0].V, own[1].V, own[2].V, own[3].V
		k.size.V = k.packet.length.V.Add(lanes.Of(header.IPv6Len))
	}
	lanes.Done()
	p.decrementTTLs(s)
	offset := p.start - header.IPv6Len
	p.put6(s, offset)
	p.send(s, offset, p.exit(pktio.Access, true), direction)
}

// wrapIn4 puts an IPv4 header on each packet.
func (p *Path) wrapIn4(s lanes.Set, direction uintptr) {
	k, vias, spread := p.columns, &p.via.Columns, p.via.Mask()
	out := &k.outer4
	third := lanes.Splat(header.DefaultTTL<<24 | uint32(tunnelProto(p.v6))<<16)
	flags, flagsMask := &k.ip4.second, anyVector
	if p.v6 {
		flags, flagsMask = &k.via.Columns.DF, spread
	}
	for v := range s.Vectors() {
		k, out, via := lanes.Slide(k, v), lanes.Slide(out, v), lanes.Slide(vias, v&spread)
		k.size.V = k.packet.length.V.Add(lanes.Of(header.IPv4Len))
		out.first.V = lanes.Of(0x45).ShiftAllLeft(8).Or(k.packet.tos.V).ShiftAllLeft(16).Or(k.size.V)
		out.second.V = lanes.Slide(flags, v&flagsMask).V.And(lanes.Of(header.FlagDF >> 8).ShiftAllLeft(8))
		out.third.V = third
		out.src.V, out.dst.V = via.Own.Prefix[3].V, k.lookups.To[3].V
	}
	lanes.Done()
	p.decrementTTLs(s)
	offset := p.start - header.IPv4Len
	p.put4(s, s, out, 0, offset)
	p.send(s, offset, p.exit(pktio.Access, false), direction)
}

// unwrap sends the packets out of their tunnels.
func (p *Path) unwrap(s lanes.Set) {
	if fragments := s & p.possible &^ p.pairs; fragments != 0 {
		p.foldTunnelledIDs(fragments)
	}
	p.decrementTTLs(s)
	k, first, second := p.columns, &p.ip4.first, &p.ip4.second
	if p.v6 {
		first, second = &p.ip6.first, &p.ip6.second
	}
	for v := range s.Vectors() {
		k := lanes.Slide(k, v)
		k.head[0].V, k.head[1].V = lanes.Swap(lanes.Slide(first, v).V), lanes.Swap(lanes.Slide(second, v).V)
		k.size.V = k.packet.length.V
	}
	lanes.Done()
	p.send(s, p.start, p.exit(pktio.Internet, p.v6), counted(pktio.Internet))
}

// wrapInTwo tunnels an IPv4 packet that is too long for one frame, if the tunnel packet may be cut,
// and two fragments hold it. The first leaves in place.
func (p *Path) wrapInTwo(i lanes.Lane) {
	const headers = header.IPv6Len + header.FragmentLen
	via, length := p.adjacency(i), int(p.packet.length.At(i))
	head := (via.MTU - headers) &^ 7
	flags := uint16(p.ip4.second.At(i))
	mayBeCut := flags == 0 || flags == header.FlagDF && via.IgnoreDF
	if !mayBeCut || length > 2*head || via.InnerFragmentation {
		return
	}
	packet := unsafe.Slice(at[byte](p, i, 0), length)
	binary.NativeEndian.PutUint32(packet[8:], p.patch.At(i))
	clampMSS(packet[header.IPv4Len:], uint8(p.packet.proto.At(i)), via)

	b, out := p.burst, p.exit(pktio.Access, true)
	extension := header.ProtoIPv4<<56 | uint64(p.ids.Next())
	put := func(w *[linkRoom + headers]byte, length int, place uint64) {
		first := newWord6(packet[1], header.FragmentLen+length, header.ProtoFragment, header.DefaultTTL)
		out.put6((*[linkRoom + header.IPv6Len]byte)(w[:]), first, via.Relay, p.holder(i))
		be.PutUint64(w[linkRoom+header.IPv6Len:], extension|place<<32)
	}
	start := len(b.Arena) + header.VLANTagLen
	tail := packet[head:]
	b.Arena = append(slices.Grow(b.Arena, 2*linkRoom+headers)[:start+linkRoom+headers], tail...)
	put((*[linkRoom + headers]byte)(b.Arena[start:]), len(tail), uint64(head))
	b.Extras = append(b.Extras, pktio.Extra{})
	x := &b.Extras[len(b.Extras)-1]
	x.Offset = uint32(start + linkRoom - out.headerLen)
	x.Len = uint16(out.headerLen + headers + len(tail))
	x.Before = uint16(p.first) + uint16(i) + 1
	x.Out = pktio.Access
	x.Link = out.link

	const more = 1
	put(at[[linkRoom + headers]byte](p, i, -linkRoom-headers), head, more)
	p.sendOne(i, -headers, headers+head, out).Add(0, headers+len(tail))
}

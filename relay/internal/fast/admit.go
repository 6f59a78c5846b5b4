package fast

import (
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// accept returns the lanes of the frames that are undecided, and have the link's header for a family.
func (p *Path) accept(v6 bool) lanes.Set {
	descriptors := unsafe.Slice((*lanes.Descriptor)(unsafe.Pointer(&p.frames[0])), len(p.frames))
	s := lanes.Describe(descriptors, &p.places, &p.room, p.inLink.HeaderLen(), p.sparePlace())
	if s != 0 {
		s &= p.inLink.Patterns[header.Family(v6)].Match(descriptors)
	}
	return s
}

// A frame is a descriptor, whose outcome is its Out, Link and Worker.
var (
	_ [unsafe.Sizeof(lanes.Descriptor{})]byte          = [unsafe.Sizeof(pktio.Frame{})]byte{}
	_ [unsafe.Offsetof(lanes.Descriptor{}.Length)]byte = [unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
	_ [4]byte                                          = [unsafe.Offsetof(pktio.Frame{}.Out) - unsafe.Offsetof(pktio.Frame{}.Len)]byte{}
)

// read4 reads the IPv4 header at an offset. It returns the lanes in which that has no options, is sound, and has hops
// left, and those in which it is a fragment's, sound or not.
func (p *Path) read4(s lanes.Set, h *header4, into *summary, offset int) (sound, fragments lanes.Set) {
	k := p.columns
	lanes.Load8(s, h.first.Quad(), h.dst.Quad(), &k.places, offset)
	used, bias := lanes.Splat(uint32(offset-1)), lanes.Splat(5*lanes.Bias)
	for v := range s.Vectors() {
		h, k, into := lanes.Slide(h, v), lanes.Slide(k, v), lanes.Slide(into, v)
		first, second, third := h.first.V, h.second.V, h.third.V
		sum := lanes.Biased(first).Add(lanes.Biased(second)).Add(lanes.Biased(third))
		sum = sum.Add(lanes.Biased(h.src.V)).Add(lanes.Biased(h.dst.V)).Add(bias)
		length := first.And(lanes.Low(16))
		payload := length.Sub(lanes.Of(header.IPv4Len))

		ok := first.ShiftAllRight(24).Equal(lanes.Of(0x45))
		ok = ok.And(lanes.Halves(sum).Equal(lanes.Low(16)))
		ok = ok.And(lanes.Field(third, 24, 8).Greater(lanes.Of(1)))
		ok = ok.And(length.Greater(lanes.Of(header.IPv4Len - 1)))
		ok = ok.And(k.room.V.Greater(length.Add(used)))
		sound |= lanes.SetOf(ok, v)
		fragments |= lanes.SetOf(second.And(lanes.Low(14)).Greater(lanes.Of(0)), v)

		into.length.V, into.payload.V = length, payload
		into.proto.V, into.tos.V = lanes.Field(third, 16, 8), lanes.Field(first, 16, 8)
	}
	lanes.Done()
	return s & sound, s & fragments
}

// read6 reads the IPv6 header at an offset. It returns the lanes in which that is sound, and has hops left.
func (p *Path) read6(s lanes.Set, h *header6, into *summary, offset int) (sound lanes.Set) {
	k := p.columns
	lanes.Load8(s, h.first.Quad(), h.src[2].Quad(), &k.places, offset)
	lanes.Load4(s, h.dst[2].Quad(), &k.places, offset+32)
	used := lanes.Splat(uint32(offset - 1))
	for v := range s.Vectors() {
		h, k, into := lanes.Slide(h, v), lanes.Slide(k, v), lanes.Slide(into, v)
		first, second := h.first.V, h.second.V
		payload := lanes.ShiftRight(second, lanes.Of(16))
		length := payload.Add(lanes.Of(header.IPv6Len))

		ok := first.ShiftAllRight(28).Equal(lanes.Of(6))
		ok = ok.And(second.And(lanes.Low(8)).Greater(lanes.Of(1)))
		ok = ok.And(k.room.V.Greater(length.Add(used)))
		sound |= lanes.SetOf(ok, v)

		into.length.V, into.payload.V = length, payload
		into.proto.V, into.tos.V = lanes.Field(second, 8, 8), lanes.Field(first, 20, 8)
	}
	lanes.Done()
	return s & sound
}

// admit returns the lanes whose packet, bare or in a tunnel, is worth a lookup, and fills in what to look up.
func (p *Path) admit(s lanes.Set) lanes.Set {
	if p.v6 {
		return p.admit6(s)
	}
	sound, fragments := p.read4(s, &p.ip4, &p.packet, p.start)
	p.possible |= fragments
	remote, subscriber := &p.ip4.src, &p.ip4.dst
	if p.side == pktio.Access {
		remote, subscriber = subscriber, remote
		p.possible |= s &^ sound // this may be no header at all, but part of a fragment
	}
	p.lookups.IP = *subscriber
	sound = p.withRemoteEnds(sound, remote)
	admitted := p.classify(sound, &p.ip4.transport, false)
	whole := admitted &^ fragments
	if others := sound &^ admitted &^ fragments; others != 0 {
		whole |= p.admitOthers(others)
	}
	if p.possible == 0 {
		return whole
	}
	whole &^= p.pairs & (p.local | p.errors)
	return whole | p.admitFragments(sound&fragments&^p.local&^p.pairs, admitted)
}

// withRemoteEnds returns the lanes whose other end is a host on the internet, or may be another subscriber.
func (p *Path) withRemoteEnds(s lanes.Set, remote *lanes.Column) lanes.Set {
	mayBeLocal := p.side == pktio.Access && p.carrier.Outer6()
	isTunnelled := p.side == pktio.Access && p.carrier != fib.Translated
	for i := range p.fib.Prefilter4.CatchFew(s, remote).All {
		ip := remote.At(i)
		switch {
		case isTunnelled && p.fib.IsDHCPServer(rules.Addr{Lo: uint64(ip)}):
			s &^= lanes.Only(i)
		case p.fib.Rules.Remote(ip):
		case mayBeLocal:
			p.local |= lanes.Only(i)
		default:
			s &^= lanes.Only(i)
		}
	}
	return s
}

// classify returns the lanes that start with a whole header of TCP, UDP or an echo, and finds their ports.
// The patch is to be the word whose low half is their checksum.
func (p *Path) classify(s lanes.Set, words *transportWords, v6 bool) (plain lanes.Set) {
	k := p.columns
	// The types of a family's request and reply differ in one bit.
	echo, echoBit := lanes.Of(header.ICMPEcho), lanes.Of(header.ICMPEcho^header.ICMPEchoReply)
	if v6 {
		echo, echoBit = lanes.Of(header.ICMPv6EchoReply), lanes.Of(header.ICMPv6Echo^header.ICMPv6EchoReply)
	}
	icmpProto, portShift := lanes.Of(header.ICMPProto(v6)), lanes.Of(p.portShift())
	transport := lanes.Splat(uint32(p.transportAt()))
	var unsummed lanes.Set
	for v := range s.Vectors() {
		k, words := lanes.Slide(k, v), lanes.Slide(words, v)
		proto, first, second := k.packet.proto.V, words[0].V, words[1].V
		isTCP := proto.Equal(lanes.Of(header.ProtoTCP))
		isUDP := proto.Equal(lanes.Of(header.ProtoUDP))
		isEcho := proto.Equal(icmpProto)
		isEcho = isEcho.And(lanes.Field(first, 24, 8).Or(echoBit).Equal(echo))
		tooShort := lanes.Of(header.UDPLen - 1).Add(lanes.Of(header.TCPLen - header.UDPLen).Masked(isTCP))

		ok := isTCP.Or(isUDP).Or(isEcho)
		ok = ok.And(k.packet.payload.V.Greater(tooShort))
		plain |= lanes.SetOf(ok, v)
		unsummed |= lanes.SetOf(isUDP.And(second.ShiftAllLeft(16).Equal(lanes.Of(0))), v)

		id := lanes.ShiftRight(second, lanes.Of(16))
		ports := lanes.Select(isEcho, id.Or(id.ShiftAllLeft(16)), first)
		k.ports.V = ports
		beforeChecksum := lanes.Of(header.TCPChecksumOffset - 2).Masked(isTCP)
		k.checksumAt.V = transport.Add(beforeChecksum).Add(lanes.Of(header.UDPChecksumOffset - 2).Masked(isUDP))
		k.lookups.Port.V = lanes.ShiftRight(ports, portShift).And(lanes.Low(16))
	}
	lanes.Done()
	p.unsummed = s & plain & unsummed
	return s & plain
}

// portShift brings the subscriber's port to the low half of the two.
func (p *pass) portShift() uint8 { return uint8(p.side&pktio.Access) * 8 }

func (p *Path) setPorts(i lanes.Lane, ports uint32) {
	p.ports.Put(i, ports)
	p.lookups.Port.Put(i, ports>>(p.portShift()&31)&0xffff)
}

// isPortless says of each protocol whether only a whole address can have it, and its payload needs no care.
var isPortless = func() (all [256]bool) {
	for i := range all {
		proto := uint8(i)
		all[i] = !header.HasPorts(proto) && !xlat.Reserved(proto) && !tunnel.Carries(proto)
	}
	return all
}()

// admitOthers returns the lanes that have a protocol with no ports, or one of the usual ICMP errors.
func (p *Path) admitOthers(s lanes.Set) lanes.Set {
	for _, i := range s.List(&p.list) {
		if isPortless[uint8(p.packet.proto.At(i))] {
			p.setPorts(i, 0)
			p.portless |= lanes.Only(i)
		} else if ports, ok := p.errorPorts(i); ok {
			p.setPorts(i, ports)
			p.errors |= lanes.Only(i)
		}
	}
	return s & (p.portless | p.errors)
}

// ends6 returns the addresses of an IPv6 packet of 6rd or SAM.
func (p *Path) ends6() (remote, subscriber *lanes.Quad) {
	if p.side == pktio.Access {
		return &p.ip6.dst, &p.ip6.src
	}
	return &p.ip6.src, &p.ip6.dst
}

// admit6 is admit for 6rd and SAM.
func (p *Path) admit6(s lanes.Set) lanes.Set {
	sound := p.read6(s, &p.ip6, &p.packet, p.start)
	s = p.classify(sound, &p.ip6.transport, true)
	s |= p.admitOthers(sound &^ s)

	remote, subscriber := p.ends6()
	doubtful := p.fib.Prefilter6.Catch(s, &remote[0], &p.scratch)
	doubtful |= unusual6(s, &remote[0])
	for _, own := range p.fib.Links.Own(true) {
		words := own.Words()
		digest := words[0] ^ words[1] ^ words[2] ^ words[3]
		doubtful |= withDigest(s, remote, digest)
		doubtful |= withDigest(s, subscriber, digest)
	}
	for i := range doubtful.All {
		a := rules.AddrAt(remote, i)
		if !p.fib.Rules.Remote6(a) || p.fib.Links.Owns(a) || p.fib.Links.Owns(rules.AddrAt(subscriber, i)) {
			s &^= lanes.Only(i)
		}
	}
	return s
}

// unusual6 returns the lanes whose address, of which this is the first word, may not be forwardable.
// All of 2000::/3 is, but for some of 2001::/23.
func unusual6(s lanes.Set, first *lanes.Column) lanes.Set {
	var global, ietf lanes.Set
	block := lanes.Splat(0x2001 << 7)
	for v := range s.Vectors() {
		first := lanes.Slide(first, v)
		global |= lanes.SetOf(first.V.ShiftAllRight(29).Equal(lanes.Of(1)), v)
		ietf |= lanes.SetOf(first.V.ShiftAllRight(9).Equal(block), v)
	}
	lanes.Done()
	return s & (^global | ietf)
}

// withDigest returns the lanes in which the exclusive or of an address's words is this.
func withDigest(s lanes.Set, a *lanes.Quad, digest uint32) (found lanes.Set) {
	wanted := lanes.Splat(digest)
	for v := range s.Vectors() {
		a := lanes.Slide(a, v)
		found |= lanes.SetOf(a[0].V.Xor(a[1].V).Xor(a[2].V).Xor(a[3].V).Equal(wanted), v)
	}
	lanes.Done()
	return s & found
}

// skipExtensions moves the places of some lanes past the extension header that follows outer6, of which a summary then
// knows nothing.
func (p *Path) skipExtensions(s lanes.Set, of *summary) {
	k := p.columns
	for _, i := range s.List(&p.list) {
		k.places[i%lanes.Chunk] += extensionLen
	}
	for v := range s.Vectors() {
		k, of := lanes.Slide(k, v), lanes.Slide(of, v)
		has := lanes.MaskOf(s, v)
		skipped := lanes.Of(extensionLen).Masked(has)
		k.room.V = k.room.V.Sub(skipped)
		of.payload.V = of.payload.V.Sub(skipped)
		of.proto.V = lanes.Select(has, lanes.Field(k.outer6.transport[0].V, 24, 8), of.proto.V)
	}
	lanes.Done()
}

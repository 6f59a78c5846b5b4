package fast

import (
	"math/bits"
	"slices"
	"time"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// burstFragments are the fragments of TCP and UDP in one pass. They are taken strictly in order, and once one is
// left to the general path, so are all after it. Thus the store sees them in the order that they came.
type burstFragments struct {
	store             *fragment.Store
	keepEarly         Keeper
	admitted, tracked int
	all               [pktio.MaxBurst]fragmentInfo // by frame
	last              *fragmentInfo
	stopped           bool // one was not admitted, so no later one need be
	mayBundle         bool // nothing has to see each frame

	// The last datagram whose identification was rewritten: its address, port and identification, and the outcome.
	folded   uint64
	foldedBy *rules.Table
	foldedID uint16
}

// A Keeper has a fragment wait for its first, or drops it. It counts the fragment, and returns the verdict.
type Keeper func(place *fragment.Place, packet header.IPv4, now time.Duration) verdict.Verdict

type fragmentInfo struct {
	fragment.Place
	order          int
	offset, length int
	ports          uint32 // its own, or a guess at those of its first
	more           bool
	bundle
}

// noPorts is the guess for a fragment that has no note.
const noPorts = 1<<32 - 1

// admit notes a fragment, whose key is already in c, and returns the ports to ask about. It returns
// false for one that needs the general path.
func (s *burstFragments) admit(
	c *fragmentInfo,
	proto uint8,
	offset, length int,
	more bool,
	start *[header.ICMPLen]byte,
) (ports uint32, ok bool) {
	c.order = s.admitted
	c.offset = offset
	c.length = length
	c.more = more
	c.bundle = bundle{longest: length}
	s.admitted++
	switch shortest := int(transports[proto].shortest); {
	case shortest == header.MaxLen: // it is neither TCP nor UDP
		return 0, false
	case !makesSense(offset, length, more):
		return 0, false
	case offset == 0:
		c.ports = be.Uint32(start[:])
		ok = length >= shortest && (proto != header.ProtoUDP || header.UDP(start[:]).Checksum() != 0)
	case s.last != nil && s.last.Rest == c.Rest:
		c.ports = s.last.ports
		ok = true
	default:
		s.store.Find(&c.Place)
		src, dst := c.Ports()
		c.ports = uint32(src)<<16 | uint32(uint16(dst))
		ok = true
	}
	s.last = c
	return c.ports, ok
}

func makesSense(offset, length int, more bool) bool {
	return length > 0 && (!more || length%8 == 0) && offset+length <= header.MaxLen-header.IPv4Len
}

// admitFragment4 returns the ports of the IPv4 fragment that starts this far into frame i's IP header.
// It returns false for one that needs the general path, or that it has dealt with.
func (p *Path) admitFragment4(i uint8, start int) (ports uint32, ok bool) {
	f := &p.frames[i]
	c := &p.fragments.all[i]
	stage := fragment.Down
	h := at[[header.IPv4Len + header.ICMPLen]byte](f, p, start)
	first := word4(be.Uint64(h[:]))
	c.Tunnel = (rules.Addr{})
	if start == header.IPv4Len {
		c.Tunnel = header.IPv4(at[[header.IPv4Len]byte](f, p, 0)[:]).Src()
		stage = fragment.Up
	} else if start > 0 {
		c.Tunnel = header.IPv6(at[[header.IPv6Len]byte](f, p, 0)[:]).Src()
		stage = fragment.Up
	}
	c.Src = header.IPv4(h[:]).Src()
	c.Dst = header.IPv4(h[:]).Dst()
	c.Rest = fragment.Rest(stage, h[9], uint32(first.id()))
	offset := first.offset()
	length := first.length() - header.IPv4Len
	ports, ok = p.fragments.admit(c, h[9], offset, length, first.more(),
		(*[header.ICMPLen]byte)(h[header.IPv4Len:]))
	isEarly := ok && ports == noPorts && start == 0 && p.fib.Rules.Shared(uint32(c.Dst.Lo))
	if isEarly && p.keepEarly(i, unsafe.Slice(&h[0], first.length())) {
		return 0, false
	}
	p.fragments.stopped = !ok || isEarly
	return ports, !p.fragments.stopped
}

// keepEarly has the fragment in frame i, which came ahead of its first, wait for that. It returns false if it
// cannot, as when earlier fragments of the pass have yet to reach the store.
func (p *Path) keepEarly(i uint8, packet header.IPv4) bool {
	s := &p.fragments
	c := &s.all[i]
	if c.order > 0 || c.offset == 0 || !c.Waits() || p.tracer.On() || !p.isFromInternet(c.Dst) {
		return false
	}
	p.counters.Outcomes[i] = s.keepEarly(&c.Place, packet, p.now)
	p.frames[i].Out = dropped
	p.dropped++
	s.admitted = 0
	s.last = nil
	return true
}

// A fragment6 is an IPv6 header, a Fragment header, and the start of the payload.
type fragment6 [header.IPv6Len + header.FragmentLen + header.ICMPLen]byte

// admitFragment6 returns the ports of the translated fragment in frame i.
func (p *Path) admitFragment6(i uint8) (ports uint32, ok bool) {
	f := &p.frames[i]
	c := &p.fragments.all[i]
	h := at[fragment6](f, p, 0)
	length := int(be.Uint16(h[4:]))
	extension := header.Fragment(h[header.IPv6Len:])
	offset := extension.Offset()
	more := extension.More()
	proto := extension[0]
	if h[7] <= 1 || length > int(f.Len)-p.inLen-header.IPv6Len || offset == 0 && !more {
		return 0, false
	}
	c.Src = header.ReadAddr6(h[8:])
	c.Dst = header.ReadAddr6(h[24:])
	c.Tunnel = rules.Addr{}
	c.Rest = fragment.Rest(fragment.Up, proto, extension.ID())
	return p.fragments.admit(c, proto, offset, length-header.FragmentLen, more,
		(*[header.ICMPLen]byte)(h[header.IPv6Len+header.FragmentLen:]))
}

// trackFragment enters q's fragment in its datagram's state. If it returns true, the fragment must leave.
func (p *Path) trackFragment(q *rules.Query, via *fib.Adjacency) bool {
	s := &p.fragments
	c := &p.fragments.all[uint8(q.Tag)]
	if c.order != s.tracked {
		return false
	}
	if c.followers > 0 {
		return p.trackBundle(c)
	}
	s.store.Find(&c.Place)
	switch {
	case c.Known():
		src, dst := c.Ports()
		if c.offset == 0 || src != int(c.ports>>16) || dst != int(uint16(c.ports)) ||
			!s.store.Follow(&c.Place, c.offset, c.offset+c.length, !c.more) {
			return false
		}
	case !p.fib.Rules.Shared(q.IP):
	case c.offset == 0:
		s.store.Begin(&c.Place, c.length, c.ports, q.To, count.OfRule(q.Rule, via.Account), p.now)
	default:
		return false
	}
	s.tracked++
	return true
}

// leavingID returns the identification with which a subscriber's fragment leaves.
func (p *Path) leavingID(q *rules.Query, via *fib.Adjacency, id uint16) uint16 {
	if !via.RewriteIDs {
		return id
	}
	// The fragments of a datagram mostly come one after another.
	s := &p.fragments
	datagram := uint64(q.IP)<<32 | uint64(q.Port)<<16 | uint64(id)
	if datagram != s.folded || p.fib.Rules != s.foldedBy {
		s.folded = datagram
		s.foldedBy = p.fib.Rules
		s.foldedID = p.fib.Rules.FoldID(q, id)
	}
	return s.foldedID
}

// trackTunnelledFragment is trackFragment for a subscriber's, which starts this far into its frame's IP header.
func (p *Path) trackTunnelledFragment(q *rules.Query, via *fib.Adjacency, start int) bool {
	if !p.trackFragment(q, via) {
		return false
	}
	h := at[[header.IPv4Len]byte](p.frame(q), p, start)
	came := be.Uint16(h[4:])
	if leaves := p.leavingID(q, via, came); leaves != came {
		header.IPv4(h[:]).SetID(leaves)
		be.PutUint16(h[10:], header.Sum(^be.Uint16(h[10:])).Add(uint64(^came)).Add(uint64(leaves)).Checksum())
	}
	return true
}

// fragmentTo6 translates a fragment for a subscriber, and any that follow it in a bundle. It returns 1 if they leave.
func (p *Path) fragmentTo6(q *rules.Query, via *fib.Adjacency) int {
	const growth = xlat.Growth + header.FragmentLen
	c := &p.fragments.all[uint8(q.Tag)]
	frames := p.frames[uint8(q.Tag):][:1+c.followers]
	h := at[[header.IPv4Len + 1]byte](&frames[0], p, 0)
	longest := int(via.Longest[word4(be.Uint64(h[:])).df()])
	if header.IPv4Len+header.FragmentLen+c.longest > longest || !p.trackFragment(q, via) {
		return 0
	}
	src := via.DMR.Embed(uint32(c.Src.Lo))
	proto := h[9]
	if c.offset == 0 {
		payload := unsafe.Slice(&h[header.IPv4Len], c.length)
		xlat.Transport(payload, proto, len(payload), header.Sum(c.Src.Lo+c.Dst.Lo), header.Addresses(src, q.To))
		clamp(payload, proto, via)
	}
	bytes := 0
	for i := range frames {
		w := at[[linkRoom + growth + header.IPv4Len]byte](&frames[i], p, -linkRoom-growth)
		first := word4(be.Uint64(w[linkRoom+growth:]))
		ttl := w[linkRoom+growth+8]
		// IPv4 has the flags above the offset, and IPv6 has them below it.
		place := bits.RotateLeft16(first.flagsAndOffset()&(header.OffsetMask|header.FlagMF), 3)
		be.PutUint64(w[linkRoom+header.IPv6Len:], uint64(proto)<<56|uint64(place)<<32|uint64(first.id()))
		length := first.length() + growth
		start := newWord6(first.tos(), length-header.IPv6Len, header.ProtoFragment, ttl-1)
		p.put6((*[linkRoom + header.IPv6Len]byte)(w[:]), start, src, q.To)
		p.finish(&frames[i], pktio.Access, -growth, length)
		bytes += length
	}
	p.account(q, via).Down.Add(len(frames), bytes)
	p.forwarded += c.followers
	return 1
}

// fragmentTo4 is fragmentTo6 for a subscriber's.
func (p *Path) fragmentTo4(q *rules.Query, via *fib.Adjacency, remote uint32) int {
	const growth = xlat.Growth + header.FragmentLen
	c := &p.fragments.all[uint8(q.Tag)]
	if header.IPv4Len+c.longest > p.internetMTU || !p.trackFragment(q, via) {
		return 0
	}
	frames := p.frames[uint8(q.Tag):][:1+c.followers]
	h := at[fragment6](&frames[0], p, 0)
	addresses := uint64(q.IP)<<32 | uint64(remote)
	proto := h[header.IPv6Len]
	if c.offset == 0 {
		payload := unsafe.Slice(&h[header.IPv6Len+header.FragmentLen], c.length)
		xlat.Transport(payload, proto, len(payload), header.Addresses(c.Src, c.Dst), header.Sum(addresses))
		clamp(payload, proto, via)
	}
	id := p.leavingID(q, via, be.Uint16(h[header.IPv6Len+6:]))
	bytes := 0
	for i := range frames {
		const reservedBits = 6
		h := at[fragment6](&frames[i], p, 0)
		first := word6(be.Uint64(h[:]))
		length := first.payloadLen() - header.FragmentLen + header.IPv4Len
		flags := bits.RotateLeft16(be.Uint16(h[header.IPv6Len+2:])&^reservedBits, -3)
		start := newWord4(first.class(), length, id, flags)
		p.put4((*[linkRoom + header.IPv4Len]byte)(h[growth-linkRoom:]), start, first.hopLimit()-1, proto, addresses)
		p.finish(&frames[i], pktio.Internet, growth, length)
		bytes += length
	}
	p.account(q, via).Up.Add(len(frames), bytes)
	p.forwarded += c.followers
	return 1
}

// wrapInTwo tunnels an IPv4 packet that is too long for one frame. If the tunnel packet may be cut,
// and two fragments hold it, the first leaves in place. It returns the length of both, or 0.
func (p *Path) wrapInTwo(q *rules.Query, f *pktio.Frame, via *fib.Adjacency, length int, tos uint8) int {
	const headers = header.IPv6Len + header.FragmentLen
	inner := at[innerPacket](f, p, 0)
	head := (via.MTU - headers) &^ 7
	flags := be.Uint16(inner[6:])
	mayBeCut := flags == 0 || flags == header.FlagDF && via.IgnoreDF
	if !mayBeCut || length > 2*head || via.InnerFragmentation {
		return 0
	}
	inner.decrementTTL(false)
	if via.MSS > 0 {
		inner.clamp(false, length, via)
	}
	b := p.burst
	extension := header.ProtoIPv4<<56 | uint64(p.ids.Next())
	put := func(w *[linkRoom + headers]byte, length int, place uint64) {
		first := newWord6(tos, header.FragmentLen+length, header.ProtoFragment, header.DefaultTTL)
		p.put6((*[linkRoom + header.IPv6Len]byte)(w[:]), first, via.Relay, q.To)
		be.PutUint64(w[linkRoom+header.IPv6Len:], extension|place<<32)
	}
	start := len(b.Arena) + header.VLANTagLen
	tail := unsafe.Slice(&inner[0], length)[head:]
	b.Arena = append(slices.Grow(b.Arena, 2*linkRoom+headers)[:start+linkRoom+headers], tail...)
	put((*[linkRoom + headers]byte)(b.Arena[start:]), len(tail), uint64(head))
	b.Extras = append(b.Extras, pktio.Extra{})
	x := &b.Extras[len(b.Extras)-1]
	x.Offset = uint32(start + linkRoom - p.outLen)
	x.Len = uint16(p.outLen + headers + len(tail))
	x.Before = uint16(uint8(q.Tag)) + 1
	x.Out = pktio.Access
	x.Link = uint8(p.outLink)

	const more = 1
	put(at[[linkRoom + headers]byte](f, p, -linkRoom-headers), head, more)
	p.finish(f, pktio.Access, -headers, headers+head)
	return length + 2*headers
}

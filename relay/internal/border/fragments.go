package border

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// locateFragment finds the state of p's datagram, and with it the ports of a later fragment.
func (r *Router) locateFragment(p *header.Packet, stage fragment.Stage, tunnel rules.Addr) {
	r.fragments.Locate(&r.place, p, stage, tunnel)
	r.state.srcPort, r.state.dstPort = r.place.Ports()
}

// ports returns the ports of p's flow. It leaves the quote of an ICMP error in r.quote.
func (r *Router) ports(p *header.Packet) (src, dst int, quoted bool) {
	if p.Offset > 0 {
		return r.state.srcPort, r.state.dstPort, false
	}
	return p.FlowPorts(&r.quote)
}

// fragmentClass returns what the fragment p needs, to pass to or from a subscriber.
func fragmentClass(p *header.Packet, shared bool, via *fib.Adjacency) fragment.Class {
	switch {
	case via.Translates && p.IsICMP(): // the checksum of ICMPv6 covers the length of the whole
		return fragment.Reassembled
	case !shared || !p.MayHavePorts():
		return fragment.None
	case p.Offset == 0 && (p.IsError() || via.Translates && p.PayloadLen < xlat.ShortestHeader(p)):
		return fragment.Reassembled // what decides is further on
	}
	return fragment.Noted
}

// fragmentClassDown returns what a fragment that goes to the subscriber in m needs.
func (r *Router) fragmentClassDown(p *header.Packet, m *rules.Match) fragment.Class {
	switch via := &r.fib.Adjacencies[m.Path]; {
	case m.Miss != rules.Found && !m.Shared:
		return fragment.None
	case via.Translates && m.Miss == rules.Found && xlat.LacksChecksum(p):
		return fragment.Reassembled
	default:
		return fragmentClass(p, m.Shared, via)
	}
}

// fragmentClassUp returns what a subscriber's fragment to dst needs. For a hairpin, this decides for both legs,
// since a fragment that waits is kept as it came.
func (r *Router) fragmentClassUp(
	p *header.Packet,
	shared bool,
	via *fib.Adjacency,
	dst rules.Addr,
	hairpin bool,
) fragment.Class {
	class := fragmentClass(p, shared, via)
	switch {
	case p.IsICMP() && r.fib.Owns(dst):
		return fragment.Reassembled
	case hairpin:
		_, port, _ := r.ports(p)
		m := r.fib.Rules.Find(dst, port)
		return max(class, r.fragmentClassDown(p, &m))
	}
	return class
}

// trackFragment enters the located fragment p, with these ports, in its datagram's state. It returns OK if p
// is to go on: as it is, or as the whole datagram.
func (r *Router) trackFragment(p *header.Packet, class fragment.Class, srcPort, dstPort int) verdict.Verdict {
	state, c := &r.state, &r.request
	if class == fragment.None && !r.place.Known() {
		return verdict.OK
	}
	c.Owner = r.owner(p)
	if p.Offset > 0 && !r.place.Started() && r.sheds(c.Owner, p.Src, p.ID) {
		return verdict.FragmentShed
	}
	// Field by field: a literal would be built aside and copied, which stalls on its own stores.
	c.Class = max(class, fragment.Noted)
	c.Account = r.fib.Account(&state.match)
	c.SrcPort = srcPort
	c.DstPort = dstPort
	c.Received = &r.received
	c.Frames = state.frames
	v := r.fragments.Add(&r.place, p, c, r.now)
	state.frames, state.unsentFrames = c.Frames, c.Frames
	switch v {
	case verdict.OK:
		state.leftNote = p.More && p.Offset == 0
		if !p.IsFragment() {
			state.largestFragment = c.Largest
		}
		state.followsFirst = p.Offset > 0
	case verdict.Filtered:
		r.countLaterFragment(p)
	}
	return v
}

// leavesInPieces reports whether a subscriber's packet, which has this size in IPv4, reaches the internet as fragments.
func (r *Router) leavesInPieces(p *header.Packet, size int) bool {
	return p.IsFragment() || r.state.largestFragment > 0 || size > r.fib.Links.MTU[pktio.Internet]
}

// foldID gives p an identification that no other subscriber of its address has.
func (r *Router) foldID(p *header.Packet, source rules.Addr, port int) {
	if m := r.fib.Rules.Find(source, port); m.Miss == rules.Found {
		sender := rules.Query{Rule: m.Rule(), IP: uint32(source.Lo), Port: uint16(max(port, 0))}
		p.ID = uint32(r.fib.Rules.FoldID(&sender, uint16(p.ID)))
	}
}

// KeepEarly has an IPv4 fragment for a shared address wait for its first, and counts it. It is where the burst loops
// join this path with what floods are made of, once they have checked the header and found the place.
func (r *Router) KeepEarly(place *fragment.Place, packet header.IPv4, now time.Duration) verdict.Verdict {
	p := &r.received
	p.Buf = packet
	p.Start = 0
	p.Body = header.IPv4Len
	p.PayloadLen = len(packet) - header.IPv4Len
	p.Offset = int(packet.Flags()&header.OffsetMask) * 8
	p.More = packet.Flags()&header.FlagMF != 0

	c := &r.request
	c.Class = fragment.Noted
	c.Owner = packet.Dst()
	c.SrcPort, c.DstPort = rules.NoPort, rules.NoPort
	c.Received = p
	c.Frames = 1
	if place.Known() {
		c.Account = place.Account()
	} else {
		m := r.fib.Rules.Find(packet.Dst(), rules.NoPort)
		c.Account = r.fib.Account(&m)
	}
	v := verdict.FragmentShed
	if !r.sheds(packet.Dst(), packet.Src(), uint32(packet.ID())) {
		v = r.fragments.Add(place, p, c, now)
	}
	if v != verdict.Held {
		r.counters.Drop(v, c.Account, 1)
		r.recordDatagram(&place.Key, v, 1)
	}
	return v
}

// sheds reports whether an overloaded worker gives up on a fragment that would have to wait.
func (r *Router) sheds(owner, src rules.Addr, id uint32) bool {
	return r.shedding.Refuses(r.senderHash(owner), r.hasher.Hash(src, uint64(id)))
}

// owner returns whom a datagram counts against. From the internet that is whom it is for, since its
// source can be forged; and until its port is known, the address that it is for.
func (r *Router) owner(p *header.Packet) rules.Addr {
	switch m := &r.state.match; {
	case r.state.port == pktio.Access:
		return r.state.peer
	case m.Miss == rules.Found && m.To != rules.Addr{}:
		return m.To
	}
	return p.Dst
}

// reassemble keeps the fragment p, and returns OK once p has become the whole datagram.
func (r *Router) reassemble(p *header.Packet, stage fragment.Stage) verdict.Verdict {
	r.locateFragment(p, stage, rules.Addr{})
	return r.trackFragment(p, fragment.Reassembled, rules.NoPort, rules.NoPort)
}

// reassembleTunnel reassembles a tunnel packet. A full-size packet comes as a full frame and a short one,
// and without the tunnel's headers it fits in the first. The packet then leaves in that frame.
func (r *Router) reassembleTunnel(p *header.Packet) verdict.Verdict {
	if p.Offset == 0 || r.nextFrame == 0 || r.tracer.On() || r.burst.Frames[r.nextFrame-1].Out != pktio.Nowhere {
		return r.reassemble(p, fragment.Outer)
	}
	previous := &r.burst.Frames[r.nextFrame-1]
	spare := buffer(previous)
	r.request.Spare = spare
	v := r.reassemble(p, fragment.Outer)
	r.request.Spare = nil
	if &p.Buf[0] == &spare[0] {
		r.frame = previous
		r.nextFrame--
	}
	return v
}

// releaseHeld lets the packets that waited for the fragment in hand follow it.
func (r *Router) releaseHeld() {
	p := &r.received
	for r.fragments.Releases() {
		buf, start, frames := r.fragments.Release()
		r.begin(r.state.port, frames)
		v := p.Parse(buf, start, header.IsIPv6(buf[start:]))
		r.state.peer = p.Src
		if v == verdict.OK {
			v = r.dispatch(p)
		}
		r.end(v)
	}
}

// pieceLen returns the length of p, or if p was reassembled, that of its largest fragment. The
// sender's path had room for those, so p leaves in pieces no longer than that.
func (r *Router) pieceLen(p *header.Packet) int {
	switch {
	case r.state.largestFragment == 0:
		return p.Size()
	case p.V6:
		return header.IPv6Len + header.FragmentLen + r.state.largestFragment
	}
	return p.HeaderLen() + r.state.largestFragment
}

package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/route"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// locate finds the state of p's datagram, and with it the ports of a later fragment.
func (r *Router) locate(p *header.Packet, stage fragment.Stage, tunnel rules.Addr) {
	r.fragments.Locate(&r.place, p, stage, tunnel)
	r.job.srcPort, r.job.dstPort = r.place.Ports()
}

// ports returns the ports of p's flow. It leaves the quote of an ICMP error in r.quote.
func (r *Router) ports(p *header.Packet) (src, dst int, quoted bool) {
	if p.Offset > 0 {
		return r.job.srcPort, r.job.dstPort, false
	}
	return p.FlowPorts(&r.quote)
}

// needs returns what the fragment p needs, to pass to or from an address on a route.
func needs(p *header.Packet, shared bool, via *route.Route) fragment.Class {
	switch {
	case via.Translates && p.IsICMP(): // the checksum of ICMPv6 covers the length of the whole
		return fragment.Collected
	case !shared || !p.MayHavePorts():
		return fragment.None
	case p.Offset == 0 && (p.IsError() || via.Translates && p.PayloadLen < xlat.ShortestHeader(p)):
		return fragment.Collected // what decides is further on
	}
	return fragment.Noted
}

// needsDown is needs for a fragment that goes to m.
func (r *Router) needsDown(p *header.Packet, m *rules.Match) fragment.Class {
	switch via := &r.table.Routes[m.Path]; {
	case m.Miss != rules.Found && !m.Shared:
		return fragment.None
	case via.Translates && m.Miss == rules.Found && xlat.LacksChecksum(p):
		return fragment.Collected
	default:
		return needs(p, m.Shared, via)
	}
}

// needsUp is needs for a subscriber's fragment to dst. If it turns round, this decides for both ways,
// since a fragment that waits is kept as it came.
func (r *Router) needsUp(p *header.Packet, shared bool, via *route.Route, dst rules.Addr, hairpin bool) fragment.Class {
	class := needs(p, shared, via)
	switch {
	case p.IsICMP() && r.table.Owns(dst):
		return fragment.Collected
	case hairpin:
		_, port, _ := r.ports(p)
		m := r.table.Rules.Find(dst, port)
		return max(class, r.needsDown(p, &m))
	}
	return class
}

// track enters the located fragment p, with these ports, in its datagram's state. It returns OK if p
// is to go on: as it is, or as the whole datagram.
func (r *Router) track(p *header.Packet, class fragment.Class, srcPort, dstPort int) verdict.Verdict {
	j, c := &r.job, &r.claim
	if class == fragment.None && !r.place.Known() {
		return verdict.OK
	}
	if c.Owner = r.owner(p); p.Offset > 0 && !r.place.Started() && r.shedding.Refuses(r.party(c.Owner), r.hasher.Hash(p.Src, uint64(p.ID))) {
		return verdict.FragmentShed
	}
	// Field by field: a literal would be built aside and copied, which stalls on its own stores.
	c.Class, c.Account, c.SrcPort, c.DstPort = max(class, fragment.Noted), r.table.Account(&j.match), srcPort, dstPort
	c.Received, c.Frames = &r.received, j.frames
	v := r.fragments.Add(&r.place, p, c, r.now)
	if j.frames, j.weight = c.Frames, c.Frames; v == verdict.OK {
		if j.noted = p.More && p.Offset == 0; !p.IsFragment() {
			j.cut = c.Largest
		}
		j.follows = p.Offset > 0
	} else if v == verdict.Filtered {
		r.countFollower(p)
	}
	return v
}

// owner returns whom a datagram counts against. From the internet that is whom it is for, since its
// source can be forged; and until its port is known, the address that it is for.
func (r *Router) owner(p *header.Packet) rules.Addr {
	switch m := &r.job.match; {
	case r.job.port == pktio.Access:
		return r.job.peer
	case m.Miss == rules.Found && m.To != rules.Addr{}:
		return m.To
	}
	return p.Dst
}

// collect keeps the fragment p, and returns OK once p has become the whole datagram.
func (r *Router) collect(p *header.Packet, stage fragment.Stage) verdict.Verdict {
	r.locate(p, stage, rules.Addr{})
	return r.track(p, fragment.Collected, rules.NoPort, rules.NoPort)
}

// collectTunnel is collect for a tunnel packet. A full-size packet comes as a full frame and a short one,
// and without the tunnel's headers it fits in the first. The job then goes on with that frame.
func (r *Router) collectTunnel(p *header.Packet) verdict.Verdict {
	if p.Offset == 0 || r.before == 0 || r.tracer.On() || r.burst.Frames[r.before-1].Out != pktio.Nowhere {
		return r.collect(p, fragment.Outer)
	}
	previous := &r.burst.Frames[r.before-1]
	spare := buffer(previous)
	r.claim.Spare = spare
	v := r.collect(p, fragment.Outer)
	if r.claim.Spare = nil; &p.Buf[0] == &spare[0] {
		r.frame, r.before = previous, r.before-1
	}
	return v
}

// release lets the packets that waited for the job's fragment follow it.
func (r *Router) release() {
	for p := &r.received; r.fragments.Releases(); {
		buf, start, frames := r.fragments.Release()
		r.begin(r.job.port, frames)
		v := p.Parse(buf, start, header.IsIPv6(buf[start:]))
		if r.job.peer = p.Src; v == verdict.OK {
			v = r.sort(p)
		}
		r.end(v)
	}
}

// pieceLen returns the length of p, or if p was reassembled, that of its largest fragment. The
// sender's path had room for those, so p leaves in pieces no longer than that.
func (r *Router) pieceLen(p *header.Packet) int {
	switch {
	case r.job.cut == 0:
		return p.Size()
	case p.V6:
		return header.IPv6Len + header.FragmentLen + r.job.cut
	}
	return p.HeaderLen() + r.job.cut
}

package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// fromInternet takes a packet that arrived on the internet side.
func (r *Router) fromInternet(p *header.Packet) verdict.Verdict {
	if r.isForbidden(p.Dst) {
		return verdict.Martian
	}
	if v := r.checkRemoteSource(p); v != verdict.OK {
		return v
	}
	return r.down(p)
}

// A destination is the subscriber that a packet is for, and how that was found.
type destination struct {
	rules.Match
	via              *fib.Adjacency
	srcPort, dstPort int
	quoted           bool // the packet is an ICMP error, and its quote is in Router.quote
}

// down sends a packet from the internet to whoever holds its destination.
func (r *Router) down(p *header.Packet) verdict.Verdict {
	if p.IsFragment() {
		r.locateFragment(p, fragment.Down, rules.Addr{})
	}
	var to destination
	r.findDestination(p, &to)
	r.state.match = to.Match
	r.state.inner = p.Dst
	r.state.remote = p.Src
	if to.via.GlobalOnly && (r.isRefused(p.Src, to.via) || r.isRefused(p.Dst, to.via)) {
		return verdict.Martian
	}

	expired := p.TTL <= 1
	if p.IsFragment() && !expired {
		if v := r.trackFragment(p, r.fragmentClassDown(p, &to.Match), to.srcPort, to.dstPort); v != verdict.OK {
			return v
		}
		if !p.IsFragment() {
			return r.down(p) // it has just been reassembled, so start again with the whole
		}
	}
	if expired && p.Offset > 0 && to.Path != 0 {
		return verdict.TTLExpired // a later fragment gets no error, and its ports may not be known
	}
	if v := r.checkDestination(p, &to, false); v != verdict.OK {
		return v
	}
	if v := r.applyPolicy(p, to.To); v != verdict.OK {
		return v
	}
	if v := r.police(p, &to.Match, pktio.Internet); v != verdict.OK {
		return v
	}
	if expired {
		r.sendError(p, icmp.TimeExceeded(p.V6), to.via, false)
		return verdict.TTLExpired
	}
	p.TTL--
	return r.carry(p, &to, false)
}

// toSubscriber is the way down for a hairpin, and for a packet of the relay's own. Its fragments, its filters
// and its TTL have been seen to already.
func (r *Router) toSubscriber(p *header.Packet, isOwn bool) verdict.Verdict {
	var to destination
	r.findDestination(p, &to)
	if v := r.checkDestination(p, &to, true); v != verdict.OK {
		return v
	}
	if r.policy.Blocks.Holds(to.To) {
		return verdict.Blocked
	}
	if !isOwn && r.police(p, &to.Match, pktio.Internet) != verdict.OK {
		return verdict.Policed
	}
	return r.carry(p, &to, true)
}

func (r *Router) findDestination(p *header.Packet, to *destination) {
	to.srcPort, to.dstPort, to.quoted = r.ports(p)
	to.Match = r.fib.Rules.Find(p.Dst, to.dstPort)
	to.via = &r.fib.Adjacencies[to.Path]
}

// checkDestination checks that somebody holds p's destination. If nobody does, the sender may be told.
func (r *Router) checkDestination(p *header.Packet, to *destination, hairpin bool) verdict.Verdict {
	if p.IsError() && !p.More && !r.hasUsableQuote(p, to) {
		return verdict.BadQuote
	}
	if to.Miss == rules.Found {
		return verdict.OK
	}
	via := to.via
	if to.Path == 0 {
		via = r.fib.FirstICMPOnDrop
	}
	if via != nil && via.ICMPOnDrop {
		r.sendError(p, icmp.Unreachable(p.V6), via, hairpin)
	}
	return fib.DropFor[to.Miss]
}

// hasUsableQuote reports whether the ICMP error p quotes enough to be passed on. On a shared address the quote's
// port picks the subscriber, so the quote must be from that address.
func (r *Router) hasUsableQuote(p *header.Packet, to *destination) bool {
	if to.Shared {
		return to.quoted && r.quote.Src == p.Dst
	}
	return to.quoted || !to.via.Translates
}

// carry takes p across the access network, in the way that its subscriber's domain has.
func (r *Router) carry(p *header.Packet, to *destination, hairpin bool) verdict.Verdict {
	r.chooseMarks(p, to.via)
	if to.via.Translates {
		return r.translateDown(p, to.To, to.via, hairpin)
	}
	return r.encapsulate(p, to.To, to.via, hairpin)
}

func clampMSS(via *fib.Adjacency, p *header.Packet) {
	if via.MSS > 0 && p.Proto == header.ProtoTCP && p.Offset == 0 {
		header.TCP(p.Payload()).ClampMSS(via.MSS)
	}
}

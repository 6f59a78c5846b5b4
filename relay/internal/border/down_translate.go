package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// translateDown sends an IPv4 packet to a subscriber as IPv6 (RFC 7915, section 4).
func (r *Router) translateDown(p *header.Packet, to rules.Addr, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	if p.HeaderLen() > header.IPv4Len && header.IPv4(p.Bytes()).SourceRouted() {
		r.sendError(p, icmp.RouteRefused(p), via, hairpin)
		return verdict.SourceRoute
	}
	if v := xlat.Check(p); v != verdict.OK {
		return v
	}

	// The sender of a hairpin must be answered through the relay, so it gets no explicit mapping (RFC 7757, 4.2.1).
	var m xlat.Mapping
	m.Src = r.remote6(p.Src, via, !hairpin)
	m.Dst = to
	if m.Src == (rules.Addr{}) {
		return verdict.NoRule
	}

	var v verdict.Verdict
	size := via.MTU
	if p.IsError() {
		v = r.mapErrorDown(&m, p, via, hairpin)
	} else {
		size, v = r.translatedSize(p, via, hairpin)
	}
	if v != verdict.OK {
		return v
	}
	if v := xlat.Translate(p, &r.quote, &m); v != verdict.OK {
		return v
	}
	clampMSS(via, p)
	return r.send(pktio.Access, p, size)
}

// translatedSize returns how long the IPv6 packets that p becomes may be. If p is too big and may not be cut,
// its sender is told.
func (r *Router) translatedSize(p *header.Packet, via *fib.Adjacency, hairpin bool) (int, verdict.Verdict) {
	payload := p.PayloadLen
	wasReassembled := r.state.largestFragment > 0
	if wasReassembled {
		payload = r.state.largestFragment
	}
	growth := xlat.Growth
	if p.IsFragment() || wasReassembled {
		growth += header.FragmentLen
	}
	switch length := header.IPv4Len + growth + payload; {
	case !p.DF, via.IgnoreDF && length > via.MTU:
		return min(length, via.LowestMTU), verdict.OK
	case length > via.MTU:
		r.sendError(p, icmp.TooBig(false, via.MTU-growth), via, hairpin)
		return 0, verdict.TooBig
	default:
		return length, verdict.OK
	}
}

// mapErrorDown completes the mapping of an ICMP error for a subscriber.
func (r *Router) mapErrorDown(m *xlat.Mapping, p *header.Packet, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	q := &r.quote
	m.Room = r.newBufferFunc
	m.Src = r.remote6(p.Src, via, !hairpin || p.Src != q.Dst)
	m.MTU4 = r.fib.Links.MTU[pktio.Internet]
	m.MTU6 = via.MTU
	m.QuoteSrc = m.Dst
	m.QuoteDst = r.remote6(q.Dst, via, !hairpin)
	if m.QuoteDst == (rules.Addr{}) {
		return verdict.BadQuote
	}
	if q.Src != p.Dst {
		port, _ := q.Ports()
		sender := r.fib.Rules.Find(q.Src, port)
		m.QuoteSrc = sender.To
		if sender.Miss != rules.Found || r.fib.Adjacencies[sender.Path].Account != via.Account {
			return verdict.BadQuote
		}
	}
	return verdict.OK
}

// remote6 returns the IPv6 address that stands for an IPv4 host that is not the subscriber, or zero if none does.
func (r *Router) remote6(ip rules.Addr, via *fib.Adjacency, explicit bool) rules.Addr {
	if explicit && via.Explicit {
		if m := r.fib.Rules.Find(ip, rules.NoPort); m.Claimed && r.fib.Adjacencies[m.Path].Account == via.Account {
			return m.To
		}
	}
	if !via.DMR.IsValid() {
		return rules.Addr{}
	}
	return via.DMR.Embed(uint32(ip.Lo))
}

package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// fromInternet checks the source of a packet that arrived on the internet port.
func (r *Router) fromInternet(p *header.Packet) verdict.Verdict {
	if p.Dst.Martian() {
		return verdict.Martian
	}
	if !p.V6 && r.fib.Rules.Remote(uint32(p.Src.Lo)) {
		return r.toSubscriber(p)
	}
	source := r.fib.Rules.Find(p.Src, rules.NoPort)
	if via := &r.fib.Adjacencies[source.Path]; source.Claimed && via.Hairpin && !via.Explicit {
		r.state.match = source
		return verdict.PoolSource
	}
	// A translator lets an error from a bad source through, for troubleshooting (RFC 7915, 4.1).
	if source.Miss == rules.Reserved || p.Src.Martian() {
		if !p.IsError() || !r.fib.Adjacencies[r.fib.Rules.Find(p.Dst, rules.NoPort).Path].Translates {
			return verdict.Martian
		}
	}
	return r.toSubscriber(p)
}

// toSubscriber sends p to whoever holds its destination. If the job came from the access side,
// p is turning round at the relay, and its TTL has been lowered already.
func (r *Router) toSubscriber(p *header.Packet) verdict.Verdict {
	arriving := r.state.port == pktio.Internet
	isFragment := arriving && p.IsFragment()
	if isFragment {
		r.locateFragment(p, fragment.Down, rules.Addr{})
	}
	srcPort, port, quoted := r.ports(p)
	m := r.fib.Rules.Find(p.Dst, port)
	via, expired := &r.fib.Adjacencies[m.Path], arriving && p.TTL <= 1
	if arriving {
		r.state.match, r.state.inner, r.state.remote = m, p.Dst, p.Src
	}
	if isFragment && !expired {
		if v := r.trackFragment(p, r.fragmentClassDown(p, &m), srcPort, port); v != verdict.OK {
			return v
		} else if !p.IsFragment() {
			return r.toSubscriber(p)
		}
	}

	switch {
	case expired && p.Offset > 0 && m.Path != 0:
		return verdict.TTLExpired
	case p.IsError() && !p.More && (m.Shared || via.Translates) && (!quoted || m.Shared && r.quote.Src != p.Dst):
		return verdict.BadQuote
	case m.Miss != rules.Found:
		if m.Path == 0 {
			via = r.fib.FirstICMPOnDrop
		}
		if via != nil && via.ICMPOnDrop {
			r.sendError(p, icmp.Unreachable(p.V6), via, !arriving)
		}
		return fib.DropFor[m.Miss]
	case !arriving && r.policy.Blocks.Holds(m.To):
		return verdict.Blocked
	case arriving:
		if v := r.applyPolicy(p, m.To); v != verdict.OK {
			return v
		} else if expired {
			r.sendError(p, icmp.TimeExceeded(p.V6), via, false)
			return verdict.TTLExpired
		}
		p.TTL--
	}
	if r.chooseMarks(p, via); via.Translates {
		return r.translateDown(p, m.To, via, !arriving)
	}
	return r.encapsulate(p, m.To, via, !arriving)
}

func (r *Router) translateDown(p *header.Packet, to rules.Addr, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	if p.HeaderLen() > header.IPv4Len && header.IPv4(p.Bytes()).SourceRouted() {
		r.sendError(p, icmp.RouteRefused(p), via, hairpin)
		return verdict.SourceRoute
	}
	if v := xlat.Check(p); v != verdict.OK {
		return v
	}
	// A subscriber who turned round here must be answered through the relay (RFC 7757, 4.2.1).
	var m xlat.Mapping
	if m.Src, m.Dst = r.remote6(p.Src, via, !hairpin), to; m.Src == (rules.Addr{}) {
		return verdict.NoRule
	}
	growth, payload, size := xlat.Growth, p.PayloadLen, via.MTU
	if r.state.largestFragment > 0 {
		payload = r.state.largestFragment
	}
	if p.IsFragment() || r.state.largestFragment > 0 {
		growth += header.FragmentLen
	}
	switch length := header.IPv4Len + growth + payload; {
	case p.IsError():
		if v := r.mapErrorDown(&m, p, via, hairpin); v != verdict.OK {
			return v
		}
	case !p.DF, via.IgnoreDF && length > via.MTU:
		size = min(length, via.LowestMTU)
	case length > via.MTU:
		r.sendError(p, icmp.TooBig(false, via.MTU-growth), via, hairpin)
		return verdict.TooBig
	default:
		size = length
	}
	if v := xlat.Translate(p, &r.quote, &m); v != verdict.OK {
		return v
	}
	clampMSS(via, p)
	return r.send(pktio.Access, p, size)
}

// mapErrorDown completes the mapping of an ICMP error for a subscriber.
func (r *Router) mapErrorDown(m *xlat.Mapping, p *header.Packet, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	q := &r.quote
	m.Room = r.newBufferFunc
	m.Src, m.MTU4, m.MTU6 = r.remote6(p.Src, via, !hairpin || p.Src != q.Dst), r.fib.Links.MTU[pktio.Internet], via.MTU
	m.QuoteSrc, m.QuoteDst = m.Dst, r.remote6(q.Dst, via, !hairpin)
	if m.QuoteDst == (rules.Addr{}) {
		return verdict.BadQuote
	}
	if q.Src != p.Dst {
		port, _ := q.Ports()
		sender := r.fib.Rules.Find(q.Src, port)
		if m.QuoteSrc = sender.To; sender.Miss != rules.Found || r.fib.Adjacencies[sender.Path].Account != via.Account {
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

// encapsulate is RFC 2473, section 7, and RFC 4213, 3.2.
func (r *Router) encapsulate(p *header.Packet, to rules.Addr, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	room := via.MTU - tunnel.Overhead(to)
	p.DF = p.DF && (!via.IgnoreDF || r.pieceLen(p) <= room)
	switch {
	case to == via.Relay || to.Martian() || p.V6 && p != &r.generated && tunnel.Loops(p.Src, via.Relay):
		return verdict.RoutingLoop
	case p.V6 && p.Size() > max(room, header.IPv6MinMTU), p.DF && r.pieceLen(p) > room:
		r.sendError(p, icmp.TooBig(p.V6, room), via, hairpin)
		return verdict.TooBig
	}
	p.Update()
	clampMSS(via, p)

	// A datagram that is in pieces anyway is cut further, which spares the CE putting the tunnel's together.
	tooLongToWrap := p.Size() > header.MaxLen-header.IPv6Len-header.FragmentLen
	size := min(room, r.pieceLen(p))
	if p.V6 || p.Size() <= size || !via.InnerFragmentation && !p.IsFragment() && r.state.largestFragment == 0 && !tooLongToWrap {
		tunnel.Wrap(p, via.Relay, to, via.MTU, r.ids.Next())
		return r.send(pktio.Access, p, via.MTU)
	}
	for piece := range r.cutter.Pieces(p, &r.piece, size, r.newBuffer) {
		tunnel.Wrap(piece, via.Relay, to, via.MTU, r.ids.Next())
		exit, ok := r.exit(pktio.Access, piece)
		if !ok {
			return verdict.NoGateway
		}
		r.emit(pktio.Access, exit, piece)
	}
	return verdict.Forwarded
}

func clampMSS(via *fib.Adjacency, p *header.Packet) {
	if via.MSS > 0 && p.Proto == header.ProtoTCP && p.Offset == 0 {
		header.TCP(p.Payload()).ClampMSS(via.MSS)
	}
}

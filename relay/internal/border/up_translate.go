package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// translateUp checks the source of an IPv6 packet, and sends it on as IPv4. end is a path whose
// DMR holds its destination, or 0.
func (r *Router) translateUp(p *header.Packet, end uint32) verdict.Verdict {
	if p.IsFragment() {
		r.locateFragment(p, fragment.Up, rules.Addr{})
	}
	port, dstPort, quoted := r.ports(p)
	subscriber := p.Src
	isError := p.IsError() && !p.More
	switch {
	case isError && !quoted:
		return verdict.BadQuote
	case isError:
		subscriber = r.quote.Dst // the error itself may come from any router on the way
	}
	source, m := r.fib.Rules.Source(subscriber, port)
	via := &r.fib.Adjacencies[m.Path]
	dst, explicit, ok := r.remote4(p.Dst, via)
	r.state.inner, r.state.remote = source, dst
	if m.Path != 0 {
		r.state.match = m
	}
	if !ok && (end == 0 || m.Miss == rules.Found) {
		return verdict.NotForRelay
	}
	hairpin := !explicit && r.isHairpin(dst, via)
	if p.IsFragment() && p.TTL > 1 && p.SegmentsLeft == 0 {
		shared := m.Shared || m.Miss == rules.NoBinding && r.sharesAddress(p.Src)
		if shared || m.Miss == rules.Found {
			if v := r.trackFragment(p, r.fragmentClassUp(p, shared, via, dst, hairpin), port,
				dstPort); v != verdict.OK {
				return v
			}
			if !p.IsFragment() {
				return r.translateUp(p, end)
			}
		}
	}

	switch {
	case m.Miss != rules.Found && (m.Miss != rules.NeedsPort || !p.IsFragment() || !p.MayHavePorts()):
		return r.rejectTranslated(p, m.Miss)
	case r.isForbidden(dst) || via.GlobalOnly && (r.isRefused(dst, via) || r.isRefused(source, via)):
		return verdict.Martian
	case p.TTL <= 1:
		r.sendError6(p, icmp.TimeExceeded(true), via)
		return verdict.TTLExpired
	case p.SegmentsLeft > 0:
		r.sendError6(p, icmp.RouteRefused(p), via)
		return verdict.SourceRoute
	case m.Miss != rules.Found:
		return verdict.NoPort
	}

	var mapping xlat.Mapping
	mtu := r.fib.Links.MTU[pktio.Internet]
	mapping.Src = source
	mapping.Dst = dst
	mapping.MTU4 = mtu
	mapping.MTU6 = via.MTU
	mapping.ID = r.ids.Next()
	v := xlat.Check(p)
	switch {
	case v != verdict.OK:
	case isError:
		v = r.mapError(&mapping, p, port, &m, via)
	case !hairpin && !p.HasID && !via.IgnoreDF && header.IPv4Len+p.PayloadLen > max(mtu, xlat.LargestWithoutDF):
		r.sendError6(p, icmp.TooBig(true, mtu+xlat.Growth), via)
		v = verdict.TooBig
	}
	if v != verdict.OK {
		return v
	}
	if via.RewriteIDs && m.Shared && (p.HasID || r.leavesInPieces(p, header.IPv4Len+p.PayloadLen)) {
		if !p.HasID {
			p.ID = mapping.ID
		}
		r.foldID(p, source, port)
		mapping.ID = p.ID
	}
	p.TTL--
	if v := xlat.Translate(p, &r.quote, &mapping); v != verdict.OK {
		return v
	}
	return r.forwardFromSubscriber(p, via, hairpin)
}

// sharesAddress reports whether a is the address of a subscriber that has only some ports.
func (r *Router) sharesAddress(a rules.Addr) bool {
	_, m := r.fib.Rules.Source(a, rules.NoPort)
	return m.Shared
}

// remote4 returns the IPv4 host that a stands for among via's subscribers, and whether an explicit
// mapping says so.
func (r *Router) remote4(a rules.Addr, via *fib.Adjacency) (ip rules.Addr, explicit, ok bool) {
	if via.Explicit {
		if ip, ok := r.fib.Rules.Explicit(via.Domain, a); ok {
			return ip, true, true
		}
	}
	return rules.Addr{Lo: uint64(via.DMR.Extract(a))}, false, via.Translates && via.DMR.Contains(a)
}

// mapError completes the mapping of an ICMPv6 error about a packet to the subscriber in m.
func (r *Router) mapError(
	mapping *xlat.Mapping,
	p *header.Packet,
	port int,
	m *rules.Match,
	via *fib.Adjacency,
) verdict.Verdict {
	quoteSrc, _, ok := r.remote4(r.quote.Src, via)
	if !ok {
		return verdict.BadQuote
	}
	mapping.QuoteSrc = quoteSrc
	mapping.QuoteDst = mapping.Src
	mapping.Room = r.newBufferFunc
	if p.Src == r.quote.Dst {
		return verdict.OK
	}
	t := r.fib.Rules
	if ip, sender := t.Source(p.Src, port); sender.Miss == rules.Found &&
		(r.fib.Adjacencies[sender.Path].Explicit || t.SameSubscriber(*m, p.Src)) {
		mapping.Src = ip
		return verdict.OK
	}
	_, sender := t.Source(p.Src, rules.NoPort)
	if (sender.Miss == rules.Found || sender.Miss == rules.NeedsPort) && !t.SameSubscriber(*m, p.Src) {
		return verdict.SpoofedSource // one subscriber speaks for another
	}
	mapping.Src = via.Source[header.V4] // a router with no IPv4 address (RFC 6791)
	if via.NameRouters {
		mapping.Router = p.Src
	}
	return verdict.OK
}

func (r *Router) rejectTranslated(p *header.Packet, miss rules.Miss) verdict.Verdict {
	via := &r.fib.Adjacencies[r.state.match.Path]
	r.rejectSource(p, r.source6(via))
	if miss == rules.NoBinding {
		return verdict.SpoofedSource
	}
	return fib.DropFor[miss]
}

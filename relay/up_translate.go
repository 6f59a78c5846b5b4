package relay

import (
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// translateUp checks the source of an IPv6 packet, and sends it on as IPv4. end is a path whose
// DMR holds its destination, or 0.
func (e *Engine) translateUp(p *header.Packet, end uint32) verdict.Verdict {
	port, _, quoted := e.ports(p)
	subscriber, isError := p.Src, p.IsError() && !p.More
	switch {
	case isError && !quoted:
		return verdict.BadQuote
	case isError:
		subscriber = e.quote.Dst // the error itself may come from any router on the way
	}
	source, m := e.setup.table.Source(subscriber, port)
	l := &e.setup.lanes[m.Path]
	dst, explicit, ok := e.remote4(p.Dst, l)
	if e.job.inner = source; m.Path != 0 {
		e.job.match = m
	}

	hold := mustHold(p, &m, l)
	switch {
	case !ok && (end == 0 || m.Miss == rules.Found):
		return verdict.NotForRelay
	case m.Miss != rules.Found && !hold:
		return e.refuseTranslated(p, m.Miss)
	case dst.Martian():
		return verdict.Martian
	case p.TTL <= 1:
		e.complain6(p, icmp.TimeExceeded(true), l)
		return verdict.TTLExpired
	case p.SegmentsLeft > 0:
		e.complain6(p, icmp.RouteRefused(p), l)
		return verdict.SourceRoute
	case hold:
		if v := e.hold(p, holdUp, rules.Addr{}, p.Src); v != verdict.OK {
			return v
		}
		return e.translateUp(p, end)
	}

	mtu := e.setup.links[pktio.Internet].mtu
	mapping := xlat.Mapping{Src: source, Dst: dst, MTU4: mtu, MTU6: l.mtu, ID: e.nextID()}
	if isError {
		if v := e.mapError(&mapping, p, port, &m, l); v != verdict.OK {
			return v
		}
	}
	p.TTL--
	out := &e.up.Packet
	if v := xlat.Translate(out, e.up.buf, p, &e.quote, &mapping); v != verdict.OK {
		return v
	}
	hairpin := !explicit && e.turnsRound(dst, l)
	if !hairpin && out.DF && len(out.Bytes) > mtu {
		e.complain6(p, icmp.TooBig(true, mtu+xlat.Growth), l)
		return verdict.TooBig
	}
	return e.onward(out, l, hairpin)
}

// remote4 returns the IPv4 host that a stands for among l's subscribers, and whether an explicit
// mapping says so.
func (e *Engine) remote4(a rules.Addr, l *lane) (ip rules.Addr, explicit, ok bool) {
	if l.Explicit {
		if ip, ok := e.setup.table.Explicit(l.Domain, a); ok {
			return ip, true, true
		}
	}
	return rules.Addr{Lo: uint64(l.DMR.Extract(a))}, false, l.Translates && l.DMR.Contains(a)
}

// mapError completes the mapping of an ICMPv6 error about a packet to the subscriber in m.
func (e *Engine) mapError(mapping *xlat.Mapping, p *header.Packet, port int, m *rules.Match, l *lane) verdict.Verdict {
	quoteSrc, _, ok := e.remote4(e.quote.Src, l)
	if !ok {
		return verdict.BadQuote
	}
	mapping.QuoteSrc, mapping.QuoteDst = quoteSrc, mapping.Src
	if p.Src == e.quote.Dst {
		return verdict.OK
	}
	t := e.setup.table
	if ip, sender := t.Source(p.Src, port); sender.Miss == rules.Found && (e.setup.lanes[sender.Path].Explicit || t.SameSubscriber(*m, p.Src)) {
		mapping.Src = ip
		return verdict.OK
	}
	if _, sender := t.Source(p.Src, rules.NoPort); (sender.Miss == rules.Found || sender.Miss == rules.NeedsPort) && !t.SameSubscriber(*m, p.Src) {
		return verdict.SpoofedSource // one subscriber speaks for another
	}
	mapping.Src = l.source[four] // a router with no IPv4 address (RFC 6791)
	return verdict.OK
}

func (e *Engine) refuseTranslated(p *header.Packet, miss rules.Miss) verdict.Verdict {
	l := &e.setup.lanes[e.job.match.Path]
	e.refuse(p, l.DMR.Embed(uint32(l.source[four].Lo)))
	if miss == rules.NoBinding {
		return verdict.SpoofedSource
	}
	return missVerdict[miss]
}

package relay

import (
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// fromAccess sorts a packet that arrived on the access port by what it is addressed to.
func (e *Engine) fromAccess(p *header.Packet) verdict.Verdict {
	end := e.setup.table.Endpoint(p.Dst)
	e.job.match.Path = end
	switch {
	case end != 0 && !e.setup.lanes[end].Translates:
		return e.atTunnelEnd(p)
	case e.setup.owns(p.Dst):
		return e.local(p)
	case !p.V6:
		return verdict.NotForRelay
	case p.Src.Martian():
		return verdict.Martian
	}
	return e.translateUp(p, end)
}

func (e *Engine) atTunnelEnd(p *header.Packet) verdict.Verdict {
	if p.IsFragment() && !p.Src.Martian() {
		if v := e.hold(p, holdTunnel, rules.Addr{}, p.Src); v != verdict.OK {
			return v
		}
		e.job.cut = 0 // the tunnel's fragments say nothing about the packet inside
	}
	switch {
	case !tunnel.Carries(p.Proto) && !p.IsError():
		return e.local(p)
	case p.Src.Martian():
		return verdict.Martian
	case p.SegmentsLeft > 0:
		return verdict.SourceRoute
	case p.IsError():
		return e.reportTunnelError(p)
	}
	inner := &e.inner
	v := inner.Parse(p.Payload, p.Proto == header.ProtoIPv6)
	if v == verdict.OK {
		inner.TOS, v = tunnel.MergeECN(p.TOS, inner.TOS)
	}
	switch {
	case v != verdict.OK:
		return v
	case inner.IsFragment() && e.sheds(inner):
		return verdict.FragmentShed
	}
	return e.decapsulate(p, inner)
}

// decapsulate checks that the tunnel's far end holds the source of p, and sends p on.
func (e *Engine) decapsulate(outer, p *header.Packet) verdict.Verdict {
	if p.Src.Martian() || p.Dst.Martian() {
		return verdict.Martian
	}
	port, _, quoted := e.ports(p)
	m := e.setup.table.Find(p.Src, port)
	l := &e.setup.lanes[m.Path]
	if e.job.inner = p.Src; m.Claimed {
		e.job.match = m
	}

	v := missVerdict[m.Miss]
	switch {
	case l.Translates:
		v = verdict.SpoofedSource
	case v == verdict.OK && (port != rules.NoPort || !mustHold(p, &m, l)):
		v = l.checkTunnel(outer, m.To)
	case p.IsFragment() && mustHold(p, &m, l):
		v = verdict.OK // it is checked when it is whole
	}
	switch {
	case v != verdict.OK:
		if icmp.Allowed(p) {
			e.refuse(outer, outer.Dst)
		}
		return v
	case p.TTL <= 1:
		if m.Miss == rules.Found {
			e.complain(p, icmp.TimeExceeded(p.V6), l, true)
		}
		return verdict.TTLExpired
	case mustHold(p, &m, l):
		if v := e.hold(p, holdUp, outer.Src, outer.Src); v != verdict.OK {
			return v
		}
		return e.decapsulate(outer, p)
	case p.IsError() && m.Shared && (!quoted || e.quote.Dst != p.Src):
		return verdict.BadQuote
	case p.V6 && (outer.Src == l.Relay || tunnel.Loops(p.Dst, l.Relay)):
		return verdict.RoutingLoop
	}

	hairpin := e.turnsRound(p.Dst, l)
	if mtu := e.setup.links[pktio.Internet].mtu; !hairpin && (p.DF || p.V6) && e.pieceLen(p) > mtu {
		e.complain(p, icmp.TooBig(p.V6, mtu), l, true)
		return verdict.TooBig
	}
	p.TTL--
	p.Update()
	return e.onward(p, l, hairpin)
}

// checkTunnel checks that outer runs from the subscriber at from to this lane's end of the tunnel.
func (l *lane) checkTunnel(outer *header.Packet, from rules.Addr) verdict.Verdict {
	switch {
	case outer.Src != from:
		return verdict.SpoofedSource
	case outer.Dst != l.Relay:
		return verdict.NotForRelay
	case l.Barred:
		return verdict.SourceNotAllowed
	}
	return verdict.OK
}

// turnsRound reports whether a packet from l to dst goes back to the access side. The sender's
// domain decides, because the same setting decides whether its source may come in from the internet.
func (e *Engine) turnsRound(dst rules.Addr, l *lane) bool {
	return l.hairpin && (!dst.Is4() || !e.setup.table.Remote(uint32(dst.Lo))) && e.setup.table.Find(dst, rules.NoPort).Claimed
}

// onward sends on a subscriber's packet, which is now as the internet would see it.
func (e *Engine) onward(p *header.Packet, l *lane, hairpin bool) verdict.Verdict {
	l.clampMSS(p)
	switch {
	case e.setup.owns(p.Dst):
		return e.answerSubscriber(p)
	case hairpin:
		return e.toSubscriber(p)
	}
	return e.send(pktio.Internet, p, min(e.pieceLen(p), e.setup.links[pktio.Internet].mtu))
}

// reportTunnelError tells the source of a packet what became of the tunnel packet that held it.
func (e *Engine) reportTunnelError(p *header.Packet) verdict.Verdict {
	if p.MessageSum().Checksum() != 0 {
		return verdict.BadChecksum
	}
	outer, inner := &e.quote, &e.quotedInner
	if _, _, quoted := e.ports(p); !quoted || outer.Src != p.Dst || outer.Offset > 0 || !tunnel.Carries(outer.Proto) ||
		inner.ParseQuote(outer.Payload, outer.Proto == header.ProtoIPv6) != verdict.OK {
		return verdict.BadQuote
	}
	// Believe it only if the relay would have sent that packet that way.
	_, port := inner.Ports()
	m := e.setup.table.Find(inner.Dst, port)
	l := &e.setup.lanes[m.Path]
	if m.Miss != rules.Found || m.To != outer.Dst || l.Relay != outer.Src {
		return verdict.BadQuote
	}
	e.job.match, e.job.inner = m, inner.Dst
	if k, tell := tunnel.Report(p, outer, inner); tell {
		source := e.setup.table.Find(inner.Src, rules.NoPort)
		from := &e.setup.lanes[source.Path]
		if !e.complain(inner, k, l, source.Claimed && from.hairpin) && icmp.Allowed(inner) {
			return verdict.RateLimited
		}
	}
	return verdict.Consumed
}

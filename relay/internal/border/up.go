package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/link"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// fromAccess sorts a packet that arrived on the access port by what it is addressed to.
func (r *Router) fromAccess(p *header.Packet) verdict.Verdict {
	end := r.fib.Rules.Endpoint(p.Dst)
	r.state.match.Path = end
	switch {
	case end != 0 && !r.fib.Adjacencies[end].Translates:
		return r.atTunnelEnd(p)
	case r.fib.Links.Owns(p.Dst):
		return r.local(p)
	case !p.V6:
		return verdict.NotForRelay
	case p.Src.Martian():
		return verdict.Martian
	}
	return r.translateUp(p, end)
}

func (r *Router) atTunnelEnd(p *header.Packet) verdict.Verdict {
	if p.IsFragment() && !p.Src.Martian() {
		if v := r.reassembleTunnel(p); v != verdict.OK {
			return v
		}
		r.state.largestFragment = 0 // the tunnel's fragments say nothing about the packet inside
	}
	switch {
	case !tunnel.Carries(p.Proto) && !p.IsError():
		return r.local(p)
	case p.Src.Martian():
		return verdict.Martian
	case p.SegmentsLeft > 0:
		return verdict.SourceRoute
	case p.IsError():
		return r.reportTunnelError(p)
	}
	inner := &r.inner
	v := inner.Parse(p.Buf, p.Body, p.Proto == header.ProtoIPv6)
	if v == verdict.OK {
		inner.TOS, v = tunnel.MergeECN(p.TOS, inner.TOS)
	}
	if v != verdict.OK {
		return v
	}
	mayBeISATAP := len(r.fib.ISATAP) > 0 && !p.V6 && inner.V6
	if mayBeISATAP && (isLinkLocal(inner.Src) || isLinkLocal(inner.Dst) || link.IsND(inner)) {
		return r.isatap(p, inner)
	}
	if r.isDHCPInTunnel(p, inner) {
		return r.dhcp(p, inner)
	}
	return r.decapsulate(p, inner)
}

// decapsulate checks that the tunnel's far end holds the source of p, and sends p on.
func (r *Router) decapsulate(outer, p *header.Packet) verdict.Verdict {
	if p.Src.Martian() || r.isForbidden(p.Dst) {
		return verdict.Martian
	}
	if p.IsFragment() {
		r.locateFragment(p, fragment.Up, outer.Src)
	}
	port, dstPort, quoted := r.ports(p)
	m := r.fib.Rules.Find(p.Src, port)
	via := &r.fib.Adjacencies[m.Path]
	r.state.inner, r.state.remote = p.Src, p.Dst
	if m.Claimed {
		r.state.match = m
	}

	v := fib.DropFor[m.Miss]
	hairpin := r.isHairpin(p.Dst, via)
	switch {
	case via.Translates:
		v = verdict.SpoofedSource
	case p.Offset > 0 && port == rules.NoPort && m.Shared && p.TTL <= 1:
		return verdict.TTLExpired
	case v == verdict.OK:
		v = checkTunnel(via, outer, m.To)
	}
	// A later fragment on a shared address fails the check for want of ports, which its first may yet bring.
	mayPass := v == verdict.OK || m.Shared && !via.Translates
	if p.IsFragment() && p.TTL > 1 && mayPass {
		if v := r.trackFragment(p, r.fragmentClassUp(p, m.Shared, via, p.Dst, hairpin), port,
			dstPort); v != verdict.OK {
			return v
		}
		if !p.IsFragment() {
			return r.decapsulate(outer, p)
		}
	}
	switch {
	case v != verdict.OK:
		if icmp.Allowed(p) {
			r.rejectSource(outer, outer.Dst)
		}
		return v
	case p.V6 && outer.Src != via.Relay && r.fib.Owns(p.Dst):
		return r.forwardFromSubscriber(p, via, false)
	case r.isIsolated(p.Dst, via):
		return verdict.Filtered
	case p.TTL <= 1:
		r.sendError(p, icmp.TimeExceeded(p.V6), via, true)
		return verdict.TTLExpired
	case p.IsError() && m.Shared && (!quoted || r.quote.Dst != p.Src):
		return verdict.BadQuote
	case p.V6 && (outer.Src == via.Relay || tunnel.Loops(p.Dst, via.Relay)):
		return verdict.RoutingLoop
	}

	mustStayWhole := p.DF && !via.IgnoreDF || p.V6
	if mtu := r.fib.Links.MTU[pktio.Internet]; !hairpin && mustStayWhole && r.pieceLen(p) > mtu {
		r.sendError(p, icmp.TooBig(p.V6, mtu), via, true)
		return verdict.TooBig
	}
	if via.RewriteIDs && m.Shared && !p.V6 && r.leavesInPieces(p, p.Size()) {
		r.foldID(p, p.Src, port)
		header.IPv4(p.Bytes()).SetID(uint16(p.ID))
	}
	p.TTL--
	p.Update()
	return r.forwardFromSubscriber(p, via, hairpin)
}

// checkTunnel checks that outer runs from the subscriber at from to the relay's end of its tunnel.
func checkTunnel(via *fib.Adjacency, outer *header.Packet, from rules.Addr) verdict.Verdict {
	switch {
	case outer.Src != from:
		return verdict.SpoofedSource
	case !isFarEnd(from, via):
		return verdict.Martian
	case outer.Dst != via.Relay:
		return verdict.NotForRelay
	case via.OutsideSources:
		return verdict.SourceNotAllowed
	}
	return verdict.OK
}

// isHairpin reports whether a packet from via to dst goes back to the access side. The sender's
// domain decides, because the same setting decides whether its source may come in from the internet.
func (r *Router) isHairpin(dst rules.Addr, via *fib.Adjacency) bool {
	return via.Hairpin && (!dst.Is4() || !r.fib.Rules.Remote(uint32(dst.Lo))) &&
		r.fib.Rules.Find(dst, rules.NoPort).Claimed
}

// forwardFromSubscriber sends on a subscriber's packet, which is now as the internet would see it.
func (r *Router) forwardFromSubscriber(p *header.Packet, via *fib.Adjacency, hairpin bool) verdict.Verdict {
	if v := r.applyPolicy(p, r.state.match.To); v != verdict.OK {
		return v
	}
	r.countPort(p)
	if v := r.police(p, &r.state.match, pktio.Access); v != verdict.OK {
		return v
	}
	clampMSS(via, p)
	switch {
	case r.fib.Owns(p.Dst):
		return r.answerSubscriber(p)
	case hairpin:
		return r.toSubscriber(p, false)
	}
	mtu := r.fib.Links.MTU[pktio.Internet]
	p.DF = p.DF && (!via.IgnoreDF || r.pieceLen(p) <= mtu)
	return r.send(pktio.Internet, p, min(r.pieceLen(p), mtu))
}

// reportTunnelError tells the source of a packet what became of the tunnel packet that held it.
func (r *Router) reportTunnelError(p *header.Packet) verdict.Verdict {
	if p.MessageSum().Checksum() != 0 {
		return verdict.BadChecksum
	}
	outer, inner := &r.quote, &r.quotedInner
	if !tunnel.ReadReport(p, outer, inner) {
		return verdict.BadQuote
	}
	// Believe it only if the relay would have sent that packet that way.
	_, port := inner.Ports()
	m := r.fib.Rules.Find(inner.Dst, port)
	via := &r.fib.Adjacencies[m.Path]
	if m.Miss != rules.Found || m.To != outer.Dst || via.Relay != outer.Src {
		return verdict.BadQuote
	}
	r.state.match = m
	r.state.inner = inner.Dst
	if via.NoTunnelErrors {
		return verdict.Filtered
	}
	if k, tell := tunnel.Report(p, outer, inner); tell {
		source := r.fib.Rules.Find(inner.Src, rules.NoPort)
		from := &r.fib.Adjacencies[source.Path]
		if !r.sendError(inner, k, via, source.Claimed && from.Hairpin) && icmp.Allowed(inner) {
			return verdict.RateLimited
		}
	}
	return verdict.Consumed
}

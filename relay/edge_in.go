package relay

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// arrive takes a packet from the access network.
func (e *Edge) arrive(p *header.Packet, h *home) verdict.Verdict {
	switch v := e.whole(p, 0, p.Src); {
	case v != verdict.OK:
		return v
	case p.SegmentsLeft > 0:
		return verdict.SourceRoute
	case h.Translates:
		return e.translateIn(p, h)
	case tunnel.Carries(p.Proto):
		return e.unwrap(p)
	case !p.IsError() && !icmp.IsPing(p):
		return verdict.NotServed
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	case p.IsError():
		return e.reportTunnelError(p)
	case !e.errors.Allow(errorRateEach, e.now):
		return verdict.RateLimited
	}
	icmp.Pong(&e.own.Packet, e.own.buf, p, e.nextID(h))
	e.emit(&e.own.Packet, e.MTU)
	return verdict.Consumed
}

// unwrap wants a packet for this subscriber, from the relay or from the holder of its source (RFC 7597, 8.1).
func (e *Edge) unwrap(outer *header.Packet) verdict.Verdict {
	p, h := &e.inner, e.homes[family(outer.Proto == header.ProtoIPv6)]
	if h == nil {
		return verdict.NoRule
	}
	v := p.Parse(outer.Payload, h.Inner6)
	if v == verdict.OK {
		p.TOS, v = tunnel.MergeECN(outer.TOS, p.TOS)
		p.Update()
	}
	if v == verdict.OK && !p.V6 {
		v = e.whole(p, 1, outer.Src)
	}
	if v != verdict.OK {
		return v
	}
	srcPort, dstPort, _ := portsOf(p, &e.quote)
	holder, isNeighbor := e.neighbor(h, p.Src, srcPort)
	switch _, own := e.locate(h, p.Dst, dstPort); {
	case p.Src.Martian():
		return verdict.Martian
	case !own:
		return verdict.NotForRelay
	case outer.Src != h.Relay && outer.Src != rules.AddrFrom(e.CGN) && (!isNeighbor || outer.Src != holder), h.isOuter(holder) && isNeighbor:
		return verdict.SpoofedSource
	}
	return e.deliver(p, h)
}

func (e *Edge) reportTunnelError(p *header.Packet) verdict.Verdict {
	outer, inner := &e.quote, &e.quotedInner
	if _, _, quoted := portsOf(p, outer); !quoted || outer.Src != p.Dst || outer.Offset > 0 || !tunnel.Carries(outer.Proto) ||
		inner.ParseQuote(outer.Payload, outer.Proto == header.ProtoIPv6) != verdict.OK || e.homes[family(inner.V6)] == nil {
		return verdict.BadQuote
	}
	h := e.homes[family(inner.V6)]
	port, _ := inner.Ports()
	if _, own := e.locate(h, inner.Src, port); !own {
		return verdict.BadQuote
	}
	if k, tell := tunnel.Report(p, outer, inner); tell {
		e.complain(inner, k, h)
	}
	return verdict.Consumed
}

// remote4 returns the IPv4 host that a stands for: one behind the relay, or another subscriber.
func (e *Edge) remote4(h *home, a rules.Addr, port int) (rules.Addr, bool) {
	ip := rules.Addr{Lo: uint64(h.DMR.Extract(a))}
	if !h.DMR.Contains(a) {
		var m rules.Match
		if ip, m = e.Table.Source(a, port); m.Miss != rules.Found || e.Table.Paths()[m.Path].Domain != h.Path.Domain {
			return ip, false
		}
	}
	_, own := e.locate(h, ip, port)
	return ip, !own && !ip.Martian()
}

func (e *Edge) translateIn(p *header.Packet, h *home) verdict.Verdict {
	srcPort, dstPort, quoted := portsOf(p, &e.quote)
	m := xlat.Mapping{MTU4: h.room, MTU6: e.MTU, ID: e.id}
	e.id++
	if m.Dst = rules.AddrFrom(h.InnerAddress); !h.Inner.IsSingleIP() {
		m.Dst = rules.Addr{Lo: uint64(e.Table.Guess(p.Dst))}
	}
	if to, own := e.locate(h, m.Dst, dstPort); !own || to != p.Dst {
		return verdict.NotForRelay
	}
	var known bool
	if m.Src, known = e.remote4(h, p.Src, srcPort); !p.IsError() && !known {
		return verdict.SpoofedSource
	}
	if p.IsError() {
		if !known {
			m.Src = dummySource // a router with no IPv4 address (RFC 6791)
		}
		m.QuoteSrc = m.Dst
		if m.QuoteDst, known = e.remote4(h, e.quote.Dst, srcPort); !quoted || !known || e.quote.Src != p.Dst {
			return verdict.BadQuote
		}
	}
	if v := xlat.Translate(&e.made.Packet, e.made.buf, p, &e.quote, &m); v != verdict.OK {
		return v
	}
	return e.deliver(&e.made.Packet, h)
}

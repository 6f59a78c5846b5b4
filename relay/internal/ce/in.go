package ce

import (
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// fromAccess takes a packet from the access network.
func (c *CE) fromAccess(p *header.Packet, h *home) verdict.Verdict {
	switch v := c.reassemble(p, fragment.Outer, p.Src); {
	case v != verdict.OK:
		return v
	case p.SegmentsLeft > 0:
		return verdict.SourceRoute
	case h.Translates:
		return c.translateIn(p, h)
	case tunnel.Carries(p.Proto):
		return c.unwrap(p)
	case !p.IsError() && !icmp.IsPing(p):
		return verdict.NotServed
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	case p.IsError():
		return c.reportTunnelError(p)
	case !c.errors.Allow(answerRate, c.now):
		return verdict.RateLimited
	}
	icmp.Pong(&c.own, c.newBuffer(p.Size()), p, c.nextID(h))
	c.emit(&c.own, c.MTU)
	return verdict.Consumed
}

// unwrap wants a packet for this subscriber, from the relay or from the holder of its source (RFC 7597, 8.1).
func (c *CE) unwrap(outer *header.Packet) verdict.Verdict {
	p := &c.inner
	h := c.homes[header.Family(outer.Proto == header.ProtoIPv6)]
	if h == nil {
		return verdict.NoRule
	}
	v := p.Parse(outer.Buf, outer.Body, h.Inner6)
	if v == verdict.OK {
		p.TOS, v = tunnel.MergeECN(outer.TOS, p.TOS)
		p.Update()
	}
	if v == verdict.OK && !p.V6 {
		v = c.reassemble(p, fragment.Down, outer.Src)
	}
	if v != verdict.OK {
		return v
	}
	srcPort, dstPort, _ := p.FlowPorts(&c.quote)
	holder, isNeighbor := c.neighbor(h, p.Src, srcPort)
	switch _, own := c.locate(h, p.Dst, dstPort); {
	case p.Src.Martian():
		return verdict.Martian
	case !own && c.UsesCGN && !p.V6 && outer.Src == rules.AddrFrom(c.CGN) && !p.Dst.Martian():
		return c.deliverToHosts(p, h)
	case !own:
		return verdict.NotForRelay
	case outer.Src != h.Relay && outer.Src != rules.AddrFrom(c.CGN) && (!isNeighbor || outer.Src != holder),
		h.isOuter(holder) && isNeighbor:
		return verdict.SpoofedSource
	}
	return c.deliver(p, h)
}

func (c *CE) reportTunnelError(p *header.Packet) verdict.Verdict {
	outer, inner := &c.quote, &c.quotedInner
	if !tunnel.ReadReport(p, outer, inner) || c.homes[header.Family(inner.V6)] == nil {
		return verdict.BadQuote
	}
	h := c.homes[header.Family(inner.V6)]
	port, _ := inner.Ports()
	if _, own := c.locate(h, inner.Src, port); !own && (!c.UsesCGN || outer.Dst != rules.AddrFrom(c.CGN)) {
		return verdict.BadQuote
	}
	if k, tell := tunnel.Report(p, outer, inner); tell {
		c.sendError(inner, k, h)
	}
	return verdict.Consumed
}

// remote4 returns the IPv4 host that a stands for: one behind the relay, or another subscriber.
func (c *CE) remote4(h *home, a rules.Addr, port int) (rules.Addr, bool) {
	ip := rules.Addr{Lo: uint64(h.DMR.Extract(a))}
	if !h.DMR.Contains(a) {
		var m rules.Match
		ip, m = c.Table.Source(a, port)
		if m.Miss != rules.Found || c.Table.Paths()[m.Path].Domain != h.Path.Domain {
			return ip, false
		}
	}
	_, own := c.locate(h, ip, port)
	return ip, !own && !ip.Martian()
}

func (c *CE) translateIn(p *header.Packet, h *home) verdict.Verdict {
	srcPort, dstPort, quoted := p.FlowPorts(&c.quote)
	m := xlat.Mapping{MTU4: h.room, MTU6: c.MTU, ID: c.id}
	c.id++
	m.Dst = rules.AddrFrom(h.InnerAddress)
	if !h.Inner.IsSingleIP() {
		m.Dst = rules.Addr{Lo: uint64(c.Table.Guess(p.Dst))}
	}
	if to, own := c.locate(h, m.Dst, dstPort); !own || to != p.Dst {
		return verdict.NotForRelay
	}
	var known bool
	if m.Src, known = c.remote4(h, p.Src, srcPort); !p.IsError() && !known {
		return verdict.SpoofedSource
	}
	if p.IsError() {
		if !known {
			m.Src = icmp.DummySource // a router with no IPv4 address (RFC 6791)
		}
		m.QuoteSrc = m.Dst
		if m.QuoteDst, known = c.remote4(h, c.quote.Dst, srcPort); !quoted || !known || c.quote.Src != p.Dst {
			return verdict.BadQuote
		}
	}
	if v := c.translate(p, &m); v != verdict.OK {
		return v
	}
	return c.deliver(p, h)
}

func (c *CE) translate(p *header.Packet, m *xlat.Mapping) verdict.Verdict {
	if v := xlat.Check(p); v != verdict.OK {
		return v
	}
	if p.IsError() {
		m.Room = c.newBuffer
	}
	return xlat.Translate(p, &c.quote, m)
}

package ce

import (
	"slices"

	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// sendUp sends a packet of the subscriber's to the relay, or straight to another subscriber.
func (c *CE) sendUp(p *header.Packet, h *home) verdict.Verdict {
	if !p.V6 {
		if v := c.reassemble(p, fragment.Up, rules.Addr{}); v != verdict.OK {
			return v
		}
	}
	if _, _, quoted := p.FlowPorts(&c.quote); p.IsError() && !quoted && !p.V6 {
		return verdict.BadQuote
	}
	if c.isForCGN(p, h) {
		return c.toCGN(p, h)
	}
	if v := c.makePublic(p, h); v != verdict.OK {
		return v
	}
	if h.ports != nil {
		p.ID = c.nextID(h)
		header.IPv4(p.Bytes()).SetID(uint16(p.ID))
		p.Update()
	}
	srcPort, dstPort, _ := p.FlowPorts(&c.quote)
	from, own := c.locate(h, p.Src, srcPort)
	if !own {
		return verdict.SpoofedSource
	}

	to, isNeighbor := c.neighbor(h, p.Dst, dstPort)
	switch _, hairpin := c.locate(h, p.Dst, dstPort); {
	case hairpin && (h.ports != nil || h.nat != nil && p.Dst.IP() == h.Inner.Addr()):
		return c.deliver(p, h)
	case hairpin:
		return verdict.RoutingLoop // an address of its own prefix that no host has
	case isNeighbor && c.Mesh && !slices.Contains(c.Unmeshed, c.Table.RuleNumber(c.Table.Find(p.Dst, dstPort))):
	case h.Translates:
		to = h.DMR.Embed(uint32(p.Dst.Lo))
	default:
		to = h.Relay
	}
	if p.Size() > h.room && (p.DF || p.V6 && p.Size() > header.IPv6MinMTU) {
		c.sendError(p, icmp.TooBig(p.V6, h.room), h)
		return verdict.TooBig
	}
	h.clampMSS(p)
	if h.Translates {
		return c.translateOut(p, h, from, to)
	}
	return c.wrap(p, h, from, to)
}

// makePublic gives p the source that the internet is to see.
func (c *CE) makePublic(p *header.Packet, h *home) verdict.Verdict {
	// With a prefix, the hosts that have its other addresses need no NAT.
	isOther := func(a rules.Addr) bool { return h.Inner.Contains(a.IP()) && a.IP() != h.Inner.Addr() }
	switch {
	case h.nat == nil || isOther(p.Src) && (!p.IsError() || isOther(c.quote.Dst)):
		return verdict.OK
	case p.IsError() && isOther(c.quote.Dst):
		p.Src = rules.AddrFrom(h.Inner.Addr())
		p.WriteHeader()
		return verdict.OK
	case isOther(p.Dst) || h.nat.IsInside(p.Dst) && p.Dst.IP() != h.Inner.Addr():
		return verdict.RoutingLoop // the kernel has no route to a host of its own
	}
	v := h.nat.Out(p, &c.quote)
	if v == verdict.NoPort && icmp.Allowed(p) && c.errors.Allow(answerRate, c.now) { // RFC 5508, REQ-8
		icmp.Error(&c.own, c.newBuffer(icmp.MaxLen(false)), icmp.SourceRefused(false), icmp.DummySource, p, c.nextID(h))
		c.deliverToHosts(&c.own, h)
	}
	return v
}

// isForCGN reports whether p is from a host that has only a private address, in a domain that has a NAT for those.
func (c *CE) isForCGN(p *header.Packet, h *home) bool {
	switch {
	case !c.UsesCGN || p.V6:
		return false
	case h.InnerAddress == B4:
		return true
	}
	isPublic := h.Inner.Contains(p.Src.IP()) || h.nat != nil && h.nat.Owns(p, &c.quote)
	return !isPublic
}

// toCGN sends p as it is. A packet that is too long is cut after it is wrapped (RFC 6333, 5.3).
func (c *CE) toCGN(p *header.Packet, h *home) verdict.Verdict {
	if p.DF && p.Size() > h.room {
		c.sendError(p, icmp.TooBig(false, h.room), h)
		return verdict.TooBig
	}
	h.clampMSS(p)
	c.id++
	tunnel.Wrap(p, h.outer, rules.AddrFrom(c.CGN), c.MTU, c.id)
	c.emit(p, c.MTU)
	return verdict.Forwarded
}

func (c *CE) translateOut(p *header.Packet, h *home, from, to rules.Addr) verdict.Verdict {
	m := xlat.Mapping{Src: from, Dst: to, QuoteSrc: to, MTU4: h.room, MTU6: c.MTU}
	if p.IsError() {
		var own bool
		_, port := c.quote.Ports()
		if m.QuoteDst, own = c.locate(h, c.quote.Dst, port); !own || c.quote.Src != p.Dst {
			return verdict.BadQuote
		}
	}
	size := c.lowestMTU
	if p.DF {
		size = c.MTU
	}
	if v := c.translate(p, &m); v != verdict.OK {
		return v
	}
	c.emit(p, size)
	return verdict.Forwarded
}

// wrap cuts the IPv4 packet rather than the tunnel packet: behind anycast, the pieces of one tunnel
// packet could reach different relays.
func (c *CE) wrap(p *header.Packet, h *home, from, to rules.Addr) verdict.Verdict {
	if !to.Forwardable() {
		return verdict.RoutingLoop
	}
	if p.V6 {
		c.id++
		tunnel.Wrap(p, from, to, c.MTU, c.id)
		c.emit(p, c.MTU)
		return verdict.Forwarded
	}
	for piece := range c.cutter.Pieces(p, &c.piece, h.room, c.newBuffer) {
		c.id++
		tunnel.Wrap(piece, from, to, c.MTU, c.id)
		c.Send(piece.Bytes(), true)
	}
	return verdict.Forwarded
}

func (c *CE) emit(p *header.Packet, size int) {
	for piece := range c.cutter.Pieces(p, &c.piece, size, c.newBuffer) {
		c.Send(piece.Bytes(), true)
	}
}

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

// leave sends a packet of the subscriber's to the relay, or straight to another subscriber.
func (c *CE) leave(p *header.Packet, h *home) verdict.Verdict {
	if !p.V6 {
		if v := c.whole(p, fragment.Up, rules.Addr{}); v != verdict.OK {
			return v
		}
	}
	if _, _, quoted := p.FlowPorts(&c.quote); p.IsError() && !quoted && !p.V6 {
		return verdict.BadQuote
	}
	if h.ports != nil {
		if !h.ports.Out(p, &c.quote) {
			return verdict.NoPort
		}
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
	case hairpin && h.ports != nil:
		return c.deliver(p, h)
	case hairpin:
		return verdict.RoutingLoop // an address of its own prefix that no host has
	case isNeighbor && c.Mesh:
	case h.Translates:
		to = h.DMR.Embed(uint32(p.Dst.Lo))
	default:
		to = h.Relay
	}
	if p.Size() > h.room && (p.DF || p.V6 && p.Size() > header.IPv6MinMTU) {
		c.complain(p, icmp.TooBig(p.V6, h.room), h)
		return verdict.TooBig
	}
	if h.clampMSS(p); h.Translates {
		return c.translateOut(p, h, from, to)
	}
	return c.wrap(p, h, from, to)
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
	if to.Martian() {
		return verdict.RoutingLoop
	}
	if p.V6 {
		c.id++
		tunnel.Wrap(p, from, to, c.MTU, c.id)
		c.emit(p, c.MTU)
		return verdict.Forwarded
	}
	for piece := range c.cutter.Pieces(p, &c.piece, h.room, c.room) {
		c.id++
		tunnel.Wrap(piece, from, to, c.MTU, c.id)
		c.Send(piece.Bytes(), true)
	}
	return verdict.Forwarded
}

func (c *CE) emit(p *header.Packet, size int) {
	for piece := range c.cutter.Pieces(p, &c.piece, size, c.room) {
		c.Send(piece.Bytes(), true)
	}
}

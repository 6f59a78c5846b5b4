package relay

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// leave sends a packet of the subscriber's to the relay, or straight to another subscriber.
func (e *Edge) leave(p *header.Packet, h *home) verdict.Verdict {
	if !p.V6 {
		if v := e.whole(p, 0, rules.Addr{}); v != verdict.OK {
			return v
		}
	}
	if _, _, quoted := portsOf(p, &e.quote); p.IsError() && !quoted && !p.V6 {
		return verdict.BadQuote
	}
	if h.ports != nil {
		if !h.ports.Out(p, &e.quote) {
			return verdict.NoPort
		}
		p.ID = e.nextID(h)
		header.IPv4(p.Bytes).SetID(uint16(p.ID))
		p.Update()
	}
	srcPort, dstPort, _ := portsOf(p, &e.quote)
	from, own := e.locate(h, p.Src, srcPort)
	if !own {
		return verdict.SpoofedSource
	}

	to, isNeighbor := e.neighbor(h, p.Dst, dstPort)
	switch _, hairpin := e.locate(h, p.Dst, dstPort); {
	case hairpin && h.ports != nil:
		return e.deliver(p, h)
	case hairpin:
		return verdict.RoutingLoop // an address of its own prefix that no host has
	case isNeighbor && e.Mesh:
	case h.Translates:
		to = h.DMR.Embed(uint32(p.Dst.Lo))
	default:
		to = h.Relay
	}
	if len(p.Bytes) > h.room && (p.DF || p.V6 && len(p.Bytes) > header.IPv6MinMTU) {
		e.complain(p, icmp.TooBig(p.V6, h.room), h)
		return verdict.TooBig
	}
	if h.clampMSS(p); h.Translates {
		return e.translateOut(p, h, from, to)
	}
	return e.wrap(p, h, from, to)
}

func (e *Edge) translateOut(p *header.Packet, h *home, from, to rules.Addr) verdict.Verdict {
	m := xlat.Mapping{Src: from, Dst: to, QuoteSrc: to, MTU4: h.room, MTU6: e.MTU}
	if p.IsError() {
		var own bool
		_, port := e.quote.Ports()
		if m.QuoteDst, own = e.locate(h, e.quote.Dst, port); !own || e.quote.Src != p.Dst {
			return verdict.BadQuote
		}
	}
	v := xlat.Translate(&e.made.Packet, e.made.buf, p, &e.quote, &m)
	switch {
	case v != verdict.OK:
		return v
	case p.DF:
		e.emit(&e.made.Packet, e.MTU)
	default:
		e.emit(&e.made.Packet, e.lowestMTU)
	}
	return verdict.Forwarded
}

// wrap cuts the IPv4 packet rather than the tunnel packet: behind anycast, the pieces of one tunnel
// packet could reach different relays.
func (e *Edge) wrap(p *header.Packet, h *home, from, to rules.Addr) verdict.Verdict {
	if to.Martian() {
		return verdict.RoutingLoop
	}
	size := h.room
	if p.V6 {
		size = len(p.Bytes)
	}
	for inner := range pieces(p, &e.piece, size) {
		e.id++
		tunnel.Wrap(&e.made.Packet, e.made.buf, inner, from, to, e.MTU, e.id)
		e.emit(&e.made.Packet, e.MTU)
	}
	return verdict.Forwarded
}

func (e *Edge) emit(p *header.Packet, size int) {
	for piece := range pieces(p, &e.outerPiece, size) {
		e.Send(piece.Bytes, true)
	}
}

package relay

import (
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// missVerdict is the drop for each way in which nobody holds an address and port.
var missVerdict = [...]verdict.Verdict{
	rules.NoRule: verdict.NoRule, rules.NoBinding: verdict.NoBinding, rules.ExcludedPort: verdict.ExcludedPort,
	rules.NeedsPort: verdict.NoPort, rules.Reserved: verdict.NoRule,
}

// portsOf returns the ports of p's source and destination. Those of an ICMP error are in its quote,
// the other way round; that is left in quote, and quoted says whether it could be read.
func portsOf(p, quote *header.Packet) (src, dst int, quoted bool) {
	if !p.IsError() {
		src, dst = p.Ports()
		return src, dst, false
	}
	body, _, _ := p.Message().Split(p.V6)
	if quote.ParseQuote(body, p.V6) != verdict.OK {
		return rules.NoPort, rules.NoPort, false
	}
	dst, src = quote.Ports()
	return src, dst, true
}

func (e *Engine) ports(p *header.Packet) (src, dst int, quoted bool) { return portsOf(p, &e.quote) }

// fromInternet checks the source of a packet that arrived on the internet port.
func (e *Engine) fromInternet(p *header.Packet) verdict.Verdict {
	if p.Dst.Martian() {
		return verdict.Martian
	}
	if !p.V6 && e.setup.table.Remote(uint32(p.Src.Lo)) {
		return e.toSubscriber(p)
	}
	source := e.setup.table.Find(p.Src, rules.NoPort)
	if l := &e.setup.lanes[source.Path]; source.Claimed && l.hairpin && !l.Explicit {
		e.job.match = source
		return verdict.PoolSource
	}
	// A translator lets an error from a bad source through, for troubleshooting (RFC 7915, 4.1).
	if source.Miss == rules.Reserved || p.Src.Martian() {
		if !p.IsError() || !e.setup.lanes[e.setup.table.Find(p.Dst, rules.NoPort).Path].Translates {
			return verdict.Martian
		}
	}
	return e.toSubscriber(p)
}

// toSubscriber sends p to whoever holds its destination. If the job came from the access side,
// p is turning round at the relay, and its TTL has been lowered already.
func (e *Engine) toSubscriber(p *header.Packet) verdict.Verdict {
	_, port, quoted := e.ports(p)
	m := e.setup.table.Find(p.Dst, port)
	l, arriving := &e.setup.lanes[m.Path], e.job.port == pktio.Internet
	stage := uint8(holdHairpin)
	if arriving {
		e.job.match, e.job.inner, stage = m, p.Dst, holdDown
	}

	expired := arriving && p.TTL <= 1
	switch {
	case expired && p.Offset > 0 && m.Path != 0:
		return verdict.TTLExpired
	case !expired && mustHold(p, &m, l):
		if v := e.hold(p, stage, rules.Addr{}, p.Dst); v != verdict.OK {
			return v
		}
		return e.toSubscriber(p)
	case p.IsError() && (m.Shared || l.Translates) && (!quoted || m.Shared && e.quote.Src != p.Dst):
		return verdict.BadQuote
	case m.Miss != rules.Found:
		if m.Path == 0 {
			l = e.setup.answerer
		}
		if l != nil && l.icmpOnDrop {
			e.complain(p, icmp.Unreachable(p.V6), l, !arriving)
		}
		return missVerdict[m.Miss]
	case expired:
		e.complain(p, icmp.TimeExceeded(p.V6), l, false)
		return verdict.TTLExpired
	case arriving:
		p.TTL--
	}
	if l.Translates {
		return e.translateDown(p, m.To, l, !arriving)
	}
	return e.encapsulate(p, m.To, l, !arriving)
}

func (e *Engine) translateDown(p *header.Packet, to rules.Addr, l *lane, hairpin bool) verdict.Verdict {
	if p.HeaderLen() > header.IPv4Len && header.IPv4(p.Bytes).SourceRouted() {
		e.complain(p, icmp.RouteRefused(p), l, hairpin)
		return verdict.SourceRoute
	}
	// A subscriber who turned round here must be answered through the relay (RFC 7757, 4.2.1).
	m := xlat.Mapping{Src: e.remote6(p.Src, l, !hairpin), Dst: to, MTU4: e.setup.links[pktio.Internet].mtu, MTU6: l.mtu}
	if q := &e.quote; p.IsError() {
		m.Src = e.remote6(p.Src, l, !hairpin || p.Src != q.Dst)
		m.QuoteSrc, m.QuoteDst = to, e.remote6(q.Dst, l, !hairpin)
		if q.Src != p.Dst {
			port, _ := q.Ports()
			sender := e.setup.table.Find(q.Src, port)
			if m.QuoteSrc = sender.To; sender.Miss != rules.Found || e.setup.lanes[sender.Path].domain != l.domain {
				return verdict.BadQuote
			}
		}
	}
	out := &e.down.Packet
	if v := xlat.Translate(out, e.down.buf, p, &e.quote, &m); v != verdict.OK {
		return v
	}
	l.clampMSS(out)

	size := e.pieceLen(out)
	switch {
	case p.IsError():
		size = len(out.Bytes) // it was cut short to fit any link
	case !p.DF:
		size = min(size, l.lowestMTU)
	case size > l.mtu:
		growth := xlat.Growth
		if p.IsFragment() || e.job.cut > 0 {
			growth += header.FragmentLen
		}
		e.complain(p, icmp.TooBig(false, l.mtu-growth), l, hairpin)
		return verdict.TooBig
	}
	return e.send(pktio.Access, out, size)
}

// remote6 returns the IPv6 address that stands for an IPv4 host that is not the subscriber.
func (e *Engine) remote6(ip rules.Addr, l *lane, explicit bool) rules.Addr {
	if explicit && l.Explicit {
		if m := e.setup.table.Find(ip, rules.NoPort); m.Claimed && e.setup.lanes[m.Path].domain == l.domain {
			return m.To
		}
	}
	return l.DMR.Embed(uint32(ip.Lo))
}

// encapsulate is RFC 2473, section 7, and RFC 4213, 3.2.
func (e *Engine) encapsulate(p *header.Packet, to rules.Addr, l *lane, hairpin bool) verdict.Verdict {
	room := l.mtu - tunnel.Overhead(to)
	switch {
	case to == l.Relay || to.Martian() || p.V6 && tunnel.Loops(p.Src, l.Relay):
		return verdict.RoutingLoop
	case p.V6 && len(p.Bytes) > max(room, header.IPv6MinMTU), p.DF && e.pieceLen(p) > room:
		e.complain(p, icmp.TooBig(p.V6, room), l, hairpin)
		return verdict.TooBig
	}
	p.Update()
	l.clampMSS(p)

	wrapAndSend := func(inner *header.Packet) verdict.Verdict {
		tunnel.Wrap(&e.down.Packet, e.down.buf, inner, l.Relay, to, l.mtu, e.nextID())
		return e.send(pktio.Access, &e.down.Packet, l.mtu)
	}
	tooLongToWrap := len(p.Bytes) > header.MaxLen-header.IPv6Len-header.FragmentLen
	if p.V6 || e.job.cut == 0 && !tooLongToWrap && (len(p.Bytes) <= room || !l.innerFragmentation) {
		return wrapAndSend(p)
	}
	v := verdict.Forwarded
	for from := 0; from < len(p.Payload) && v == verdict.Forwarded; {
		from = fragment.Cut(&e.piece.Packet, e.piece.buf, p, from, min(room, e.pieceLen(p)))
		v = wrapAndSend(&e.piece.Packet)
	}
	return v
}

func (l *lane) clampMSS(p *header.Packet) {
	if l.mss > 0 && p.Proto == header.ProtoTCP && p.Offset == 0 {
		header.TCP(p.Payload).ClampMSS(l.mss)
	}
}

package border

import (
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/route"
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

func (r *Router) ports(p *header.Packet) (src, dst int, quoted bool) { return p.FlowPorts(&r.quote) }

// fromInternet checks the source of a packet that arrived on the internet port.
func (r *Router) fromInternet(p *header.Packet) verdict.Verdict {
	if p.Dst.Martian() {
		return verdict.Martian
	}
	if !p.V6 && r.table.Rules.Remote(uint32(p.Src.Lo)) {
		return r.toSubscriber(p)
	}
	source := r.table.Rules.Find(p.Src, rules.NoPort)
	if via := &r.table.Routes[source.Path]; source.Claimed && via.Hairpin && !via.Explicit {
		r.job.match = source
		return verdict.PoolSource
	}
	// A translator lets an error from a bad source through, for troubleshooting (RFC 7915, 4.1).
	if source.Miss == rules.Reserved || p.Src.Martian() {
		if !p.IsError() || !r.table.Routes[r.table.Rules.Find(p.Dst, rules.NoPort).Path].Translates {
			return verdict.Martian
		}
	}
	return r.toSubscriber(p)
}

// toSubscriber sends p to whoever holds its destination. If the job came from the access side,
// p is turning round at the relay, and its TTL has been lowered already.
func (r *Router) toSubscriber(p *header.Packet) verdict.Verdict {
	_, port, quoted := r.ports(p)
	m := r.table.Rules.Find(p.Dst, port)
	via, arriving := &r.table.Routes[m.Path], r.job.port == pktio.Internet
	stage := uint8(holdHairpin)
	if arriving {
		r.job.match, r.job.inner, stage = m, p.Dst, holdDown
	}

	expired := arriving && p.TTL <= 1
	switch {
	case expired && p.Offset > 0 && m.Path != 0:
		return verdict.TTLExpired
	case !expired && mustHold(p, &m, via):
		if v := r.hold(p, stage, rules.Addr{}, p.Dst); v != verdict.OK {
			return v
		}
		return r.toSubscriber(p)
	case p.IsError() && (m.Shared || via.Translates) && (!quoted || m.Shared && r.quote.Src != p.Dst):
		return verdict.BadQuote
	case m.Miss != rules.Found:
		if m.Path == 0 {
			via = r.table.Answerer
		}
		if via != nil && via.ICMPOnDrop {
			r.complain(p, icmp.Unreachable(p.V6), via, !arriving)
		}
		return missVerdict[m.Miss]
	case expired:
		r.complain(p, icmp.TimeExceeded(p.V6), via, false)
		return verdict.TTLExpired
	case arriving:
		p.TTL--
	}
	if via.Translates {
		return r.translateDown(p, m.To, via, !arriving)
	}
	return r.encapsulate(p, m.To, via, !arriving)
}

func (r *Router) translateDown(p *header.Packet, to rules.Addr, via *route.Route, hairpin bool) verdict.Verdict {
	if p.HeaderLen() > header.IPv4Len && header.IPv4(p.Bytes).SourceRouted() {
		r.complain(p, icmp.RouteRefused(p), via, hairpin)
		return verdict.SourceRoute
	}
	// A subscriber who turned round here must be answered through the relay (RFC 7757, 4.2.1).
	m := xlat.Mapping{Src: r.remote6(p.Src, via, !hairpin), Dst: to, MTU4: r.table.Links[pktio.Internet].MTU, MTU6: via.MTU}
	if q := &r.quote; p.IsError() {
		m.Src = r.remote6(p.Src, via, !hairpin || p.Src != q.Dst)
		m.QuoteSrc, m.QuoteDst = to, r.remote6(q.Dst, via, !hairpin)
		if q.Src != p.Dst {
			port, _ := q.Ports()
			sender := r.table.Rules.Find(q.Src, port)
			if m.QuoteSrc = sender.To; sender.Miss != rules.Found || r.table.Routes[sender.Path].Counters != via.Counters {
				return verdict.BadQuote
			}
		}
	}
	out := &r.down.Packet
	if v := xlat.Translate(out, r.down.Buf, p, &r.quote, &m); v != verdict.OK {
		return v
	}
	clampMSS(via, out)

	size := r.pieceLen(out)
	switch {
	case p.IsError():
		size = len(out.Bytes) // it was cut short to fit any link
	case !p.DF:
		size = min(size, via.LowestMTU)
	case size > via.MTU:
		growth := xlat.Growth
		if p.IsFragment() || r.job.cut > 0 {
			growth += header.FragmentLen
		}
		r.complain(p, icmp.TooBig(false, via.MTU-growth), via, hairpin)
		return verdict.TooBig
	}
	return r.send(pktio.Access, out, size)
}

// remote6 returns the IPv6 address that stands for an IPv4 host that is not the subscriber.
func (r *Router) remote6(ip rules.Addr, via *route.Route, explicit bool) rules.Addr {
	if explicit && via.Explicit {
		if m := r.table.Rules.Find(ip, rules.NoPort); m.Claimed && r.table.Routes[m.Path].Counters == via.Counters {
			return m.To
		}
	}
	return via.DMR.Embed(uint32(ip.Lo))
}

// encapsulate is RFC 2473, section 7, and RFC 4213, 3.2.
func (r *Router) encapsulate(p *header.Packet, to rules.Addr, via *route.Route, hairpin bool) verdict.Verdict {
	room := via.MTU - tunnel.Overhead(to)
	switch {
	case to == via.Relay || to.Martian() || p.V6 && tunnel.Loops(p.Src, via.Relay):
		return verdict.RoutingLoop
	case p.V6 && len(p.Bytes) > max(room, header.IPv6MinMTU), p.DF && r.pieceLen(p) > room:
		r.complain(p, icmp.TooBig(p.V6, room), via, hairpin)
		return verdict.TooBig
	}
	p.Update()
	clampMSS(via, p)

	wrapAndSend := func(inner *header.Packet) verdict.Verdict {
		tunnel.Wrap(&r.down.Packet, r.down.Buf, inner, via.Relay, to, via.MTU, r.ids.Next())
		return r.send(pktio.Access, &r.down.Packet, via.MTU)
	}
	tooLongToWrap := len(p.Bytes) > header.MaxLen-header.IPv6Len-header.FragmentLen
	if p.V6 || r.job.cut == 0 && !tooLongToWrap && (len(p.Bytes) <= room || !via.InnerFragmentation) {
		return wrapAndSend(p)
	}
	v := verdict.Forwarded
	for from := 0; from < len(p.Payload) && v == verdict.Forwarded; {
		from = fragment.Cut(&r.piece.Packet, r.piece.Buf, p, from, min(room, r.pieceLen(p)))
		v = wrapAndSend(&r.piece.Packet)
	}
	return v
}

func clampMSS(via *route.Route, p *header.Packet) {
	if via.MSS > 0 && p.Proto == header.ProtoTCP && p.Offset == 0 {
		header.TCP(p.Payload).ClampMSS(via.MSS)
	}
}

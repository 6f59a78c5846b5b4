package border

import (
	"encoding/binary"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/link"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// To an ISATAP host the IPv4 network is a link, and the relay a router on it (RFC 5214, section 8).

// The numbers of RFC 4861, with its default times.
const (
	linkLocal                               = 0xfe80 << 48
	onLink                                  = 255
	routerSolicitation, routerAdvertisement = 133, 134
	routerSeconds                           = 1800
	validSeconds, preferredSeconds          = 30 * 24 * 3600, 7 * 24 * 3600
	maxPrefixes                             = 8
)

func isLinkLocal(a rules.Addr) bool { return a.Hi == linkLocal }

// isatap takes p, which came in the tunnel packet outer, and is meant to stay on that link.
func (r *Router) isatap(outer, p *header.Packet) verdict.Verdict {
	var room [maxPrefixes]uint64
	prefixes, via := r.prefixesOf(room[:0], outer, p.Src)
	own := rules.Addr{Hi: linkLocal, Lo: tunnel.ISATAPTag | outer.Dst.Lo}
	v := verdict.OK
	switch m := p.Message(); {
	case via == nil:
		return verdict.SpoofedSource
	case r.policy.Blocks.Holds(outer.Src):
		return verdict.Blocked
	case icmp.IsPing(p) && tunnel.Embeds(p.Dst, outer.Dst):
		v = r.buildEchoReply(p)
	case m == nil || m.Type() != routerSolicitation && m.Type() != header.ICMPv6Solicitation:
		return verdict.NotServed
	case !r.budgets.neighbor.Allow(r.policy.Rates.Answers.All, r.policy.Rates.Answers.Each, r.senderHash(outer.Src),
		r.now):
		return verdict.RateLimited
	case m.Type() == header.ICMPv6Solicitation:
		v = r.answerSolicitation(outer, p)
	case p.TTL != onLink || m.Code() != 0 || p.HasID:
		return verdict.Malformed
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	default:
		if tunnel.Embeds(p.Dst, outer.Dst) && isLinkLocal(p.Dst) {
			own = p.Dst // the form by which the host knows the router
		}
		r.advertise(own, p.Src, prefixes, via)
	}
	if v != verdict.OK {
		return v
	}
	r.state.unsentFrames = 0
	tunnel.Wrap(&r.generated, outer.Dst, outer.Src, via.MTU, r.ids.Next())
	r.send(pktio.Access, &r.generated, via.MTU)
	return verdict.Consumed
}

// prefixesOf appends those under which the rules lead the sender's interface ID back to it, through this tunnel.
func (r *Router) prefixesOf(
	prefixes []uint64,
	outer *header.Packet,
	sender rules.Addr,
) (_ []uint64, via *fib.Adjacency) {
	for _, prefix := range r.fib.ISATAP {
		m := r.fib.Rules.Find(rules.Addr{Hi: prefix, Lo: sender.Lo}, rules.NoPort)
		by := &r.fib.Adjacencies[m.Path]
		leadsBack := m.Miss == rules.Found && m.To == outer.Src && by.Relay == outer.Dst
		if leadsBack && outer.Src != outer.Dst && len(prefixes) < maxPrefixes {
			prefixes = append(prefixes, prefix)
			via = by
			r.state.match = m
		}
	}
	return prefixes, via
}

// advertise builds a router advertisement in r.own.
func (r *Router) advertise(from, to rules.Addr, prefixes []uint64, via *fib.Adjacency) {
	const optionPrefix, optionMTU, onLinkAndAutonomous = 3, 5, 0xc0
	be := binary.BigEndian
	var room [16 + 32*maxPrefixes]byte
	body := be.AppendUint32(append(room[:8], optionMTU, 1, 0, 0),
		uint32(max(via.MTU-header.IPv4Len, header.IPv6MinMTU)))
	for _, prefix := range prefixes {
		body = be.AppendUint32(be.AppendUint32(append(body, optionPrefix, 4, 64, onLinkAndAutonomous), validSeconds),
			preferredSeconds)
		body = header.AppendAddr6(be.AppendUint32(body, 0), rules.Addr{Hi: prefix})
	}
	kind := header.Kind{Type: routerAdvertisement, Rest: header.DefaultTTL<<24 | routerSeconds}
	icmp.Build(&r.generated, r.newBuffer(icmp.MaxLen(true)), &header.IP{Src: from, Dst: to, V6: true, TTL: onLink},
		kind, body)
}

// answerSolicitation builds in r.own the answer to a host that asks whether the relay is still there.
func (r *Router) answerSolicitation(outer, p *header.Packet) verdict.Verdict {
	const routerAndSolicited = 3 << 30
	m, v := link.ParseND(p)
	if v != verdict.OK {
		return v
	}
	if !tunnel.Embeds(m.Target, outer.Dst) {
		return verdict.NotForRelay
	}
	kind := header.Kind{Type: header.ICMPv6Advertisement, Rest: routerAndSolicited}
	icmp.Build(&r.generated, r.newBuffer(icmp.MaxLen(true)),
		&header.IP{Src: m.Target, Dst: p.Src, V6: true, TTL: onLink}, kind, p.Message().Body()[:16])
	return verdict.OK
}

package border

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Each worker's allowance of answers to pings, and again to neighbours: in all, and to one sender.
var (
	answerRate     = limit.Rate{Interval: 200 * time.Microsecond, Burst: 500}
	answerRateEach = limit.Rate{Interval: time.Millisecond, Burst: 100}
)

// local takes a packet that is for the relay itself, or for a group.
func (r *Router) local(p *header.Packet) verdict.Verdict {
	on := &r.table.Links[r.job.port]
	switch {
	case link.IsND(p):
		m, v := link.ParseND(p)
		return r.neighbor(m, v, header.TypeIPv6, p.Bytes)
	case !r.answersFor(p.Dst) && !r.table.Links.Owns(p.Dst):
		return verdict.NotForRelay
	case p.Src.Martian() && !p.Src.IP().IsLinkLocalUnicast() || r.job.sender.IsGroup():
		return verdict.Martian
	case r.isDHCP(p):
		return r.dhcp(p)
	case on.Hosted && on.Owns(p.Dst) && !icmp.IsPing(p) && (!p.IsICMP() || !p.IsFragment()):
		return r.toHost(p.Src, p.EtherType(), p.Bytes)
	}
	if v := r.pong(p); v != verdict.OK {
		return v
	}
	r.sendTo(r.job.port, r.job.sender, &r.own.Packet, on.MTU)
	return verdict.Consumed
}

// answerSubscriber takes a packet that came through a softwire to an address of the relay.
func (r *Router) answerSubscriber(p *header.Packet) verdict.Verdict {
	if v := r.pong(p); v != verdict.OK {
		return v
	}
	r.sendOwn(pktio.Nowhere)
	return verdict.Consumed
}

// pong builds in r.own the reply to p, if p is a ping.
func (r *Router) pong(p *header.Packet) verdict.Verdict {
	if p.IsFragment() && p.IsICMP() {
		var tunnel rules.Addr
		if p != &r.received {
			tunnel = r.received.Src
		}
		if v := r.hold(p, holdPing, tunnel, p.Src); v != verdict.OK {
			return v
		}
	}
	switch {
	case !icmp.IsPing(p):
		return verdict.NotServed
	case !r.budgets.pings.Allow(answerRate, answerRateEach, limit.Hash(p.Src), r.now):
		return verdict.RateLimited
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	}
	icmp.Pong(&r.own.Packet, r.own.Buf, p, r.ids.Next())
	r.job.weight = 0
	return verdict.OK
}

// answersFor reports whether a is the relay's on the link that the frame came from.
func (r *Router) answersFor(a rules.Addr) bool {
	if r.table.Links[r.job.port].Owns(a) {
		return true
	}
	end := r.table.Rules.Endpoint(a)
	return r.job.port == pktio.Access && end != 0 && !r.table.Routes[end].Translates
}

// neighbor takes an ARP or neighbour discovery message, as it was parsed.
func (r *Router) neighbor(m link.Message, v verdict.Verdict, etherType uint16, packet []byte) verdict.Verdict {
	if v != verdict.OK {
		return v
	}
	on := &r.table.Links[r.job.port]
	switch fromGateway, asked := on.Hear(m, r.now), m.Asks && r.answersFor(m.Target); {
	case !m.Asks && on.Hosted: // the host has neighbours of its own to resolve
		if v := r.toHost(m.Sender, etherType, packet); !fromGateway {
			return v
		}
	case !asked && !fromGateway:
		return verdict.NotForRelay
	case !asked:
	case !r.budgets.neighbor.Allow(answerRate, answerRateEach, limit.Hash(m.Sender), r.now) &&
		(!fromGateway || !r.budgets.gateway.Allow(answerRateEach, r.now)): // a flood must not hide the relay from its gateway
		return verdict.RateLimited
	default:
		r.neighbors.Answer(r.burst, r.job.index, on, m, r.job.sender)
	}
	return verdict.Consumed
}

package relay

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/neighbor"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Each worker's allowance of answers to pings, and again to neighbours: in all, and to one sender.
var (
	answerRate     = limit.Rate{Interval: 200 * time.Microsecond, Burst: 500}
	answerRateEach = limit.Rate{Interval: time.Millisecond, Burst: 100}
)

// local takes a packet that is for the relay itself, or for a group.
func (e *Engine) local(p *header.Packet) verdict.Verdict {
	link := &e.setup.links[e.job.port]
	switch {
	case neighbor.IsND(p):
		return e.nd(p)
	case !e.answersFor(p.Dst) && !e.setup.owns(p.Dst):
		return verdict.NotForRelay
	case p.Src.Martian() && !p.Src.IP().IsLinkLocalUnicast() || e.job.sender.IsGroup():
		return verdict.Martian
	case e.isDHCP(p):
		return e.dhcp(p)
	case link.hosted && link.owns(p.Dst) && !icmp.IsPing(p) && (!p.IsICMP() || !p.IsFragment()):
		return e.toHost(p.Src, p.EtherType(), p.Bytes)
	}
	if v := e.pong(p); v != verdict.OK {
		return v
	}
	e.sendTo(e.job.port, e.job.sender, &e.own.Packet, link.mtu)
	return verdict.Consumed
}

// answerSubscriber takes a packet that came through a softwire to an address of the relay.
func (e *Engine) answerSubscriber(p *header.Packet) verdict.Verdict {
	if v := e.pong(p); v != verdict.OK {
		return v
	}
	e.sendOwn(pktio.Nowhere)
	return verdict.Consumed
}

// pong builds in e.own the reply to p, if p is a ping.
func (e *Engine) pong(p *header.Packet) verdict.Verdict {
	if p.IsFragment() && p.IsICMP() {
		var tunnel rules.Addr
		if p != &e.received {
			tunnel = e.received.Src
		}
		if v := e.hold(p, holdPing, tunnel, p.Src); v != verdict.OK {
			return v
		}
	}
	switch {
	case !icmp.IsPing(p):
		return verdict.NotServed
	case !e.budgets.pings.Allow(answerRate, answerRateEach, hash(p.Src), e.now):
		return verdict.RateLimited
	case p.MessageSum().Checksum() != 0:
		return verdict.BadChecksum
	}
	icmp.Pong(&e.own.Packet, e.own.buf, p, e.nextID())
	e.job.weight = 0
	return verdict.OK
}

// answersFor reports whether a is the relay's on the link that the frame came from.
func (e *Engine) answersFor(a rules.Addr) bool {
	if e.setup.links[e.job.port].owns(a) {
		return true
	}
	end := e.setup.table.Endpoint(a)
	return e.job.port == pktio.Access && end != 0 && !e.setup.lanes[end].Translates
}

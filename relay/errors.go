package relay

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/limit"
	"softwired/rules"
)

// Each worker's allowance of errors, in all and about one subscriber. "Too big" has an allowance
// of its own, so that a flood of expiring packets cannot break path MTU discovery.
var (
	errorRate     = limit.Rate{Interval: time.Millisecond, Burst: 200}
	errorRateEach = limit.Rate{Interval: 10 * time.Millisecond, Burst: 64}
)

// buildError builds in e.own an error about p, if one is allowed and the budget has room.
func (e *Engine) buildError(p *header.Packet, k header.Kind, from rules.Addr) bool {
	if !icmp.Allowed(p) || from == (rules.Addr{}) {
		return false
	}
	budget := &e.budgets.errors
	if icmp.IsTooBig(k, p.V6) {
		budget = &e.budgets.tooBig
	}
	if !budget.Allow(errorRate, errorRateEach, e.payer(), e.now) {
		return false
	}
	icmp.Error(&e.own.Packet, e.own.buf, k, from, p, e.nextID())
	return true
}

// payer returns a hash of whose allowance an error about the job comes out of.
func (e *Engine) payer() uint64 {
	switch m := &e.job.match; {
	case m.Miss != rules.Found || m.To == (rules.Addr{}):
		return ownerOf(e.received.Src)
	case m.To.Is4() || e.setup.table.RuleNumber(*m) == 0:
		return hash(m.To)
	default: // under a rule, one subscriber can have many interface IDs
		return hash(rules.Addr{Hi: m.To.Hi})
	}
}

// complain sends an error to the source of p, which is a packet as the internet sees it.
// It reports whether the error was made.
func (e *Engine) complain(p *header.Packet, k header.Kind, l *lane, toSubscriber bool) bool {
	if e.job.frames == 0 || !e.buildError(p, k, l.source[family(p.V6)]) {
		return false
	}
	if toSubscriber {
		e.sendOwn(pktio.Nowhere)
	} else {
		e.sendOwn(pktio.Internet)
	}
	return true
}

// complain6 sends an error to the source of p, which is a packet yet to be translated.
func (e *Engine) complain6(p *header.Packet, k header.Kind, l *lane) {
	if e.buildError(p, k, l.DMR.Embed(uint32(l.source[four].Lo))) {
		e.sendOwn(pktio.Access)
	}
}

// refuse tells the sender of p, on the access network, that its source is not its own, if the
// domain has icmp_on_drop.
func (e *Engine) refuse(p *header.Packet, from rules.Addr) {
	if !e.setup.lanes[e.job.match.Path].icmpOnDrop {
		return
	}
	e.job.match.Miss = rules.NoBinding // the sender pays for the error, not the subscriber it claimed to be
	if e.buildError(p, icmp.SourceRefused(p.V6), from) {
		e.sendOwn(pktio.Access)
	}
}

// sendOwn sends e.own to a port's gateway, or with Nowhere, to the subscriber who holds its
// destination. It is a job of its own that stands for no frame.
func (e *Engine) sendOwn(port pktio.Port) {
	saved := e.job
	e.job = job{index: saved.index, port: pktio.Access}
	if port == pktio.Nowhere {
		e.toSubscriber(&e.own.Packet)
	} else {
		e.send(port, &e.own.Packet, e.setup.links[port].mtu)
	}
	e.job = saved
}

package border

import (
	"cmp"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/rules"
)

// buildError builds in r.own an error about p, if one is allowed and the budget has room.
func (r *Router) buildError(p *header.Packet, k header.Kind, from rules.Addr) bool {
	if !icmp.Allowed(p) || from == (rules.Addr{}) {
		return false
	}
	budget := &r.budgets.errors
	if icmp.IsTooBig(k, p.V6) { // so that a flood of expiring packets cannot break path MTU discovery
		budget = &r.budgets.tooBig
	}
	if !budget.Allow(r.policy.Rates.Errors.All, r.policy.Rates.Errors.Each, r.errorBudgetKey(), r.now) {
		return false
	}
	icmp.Error(&r.generated, r.newBuffer(icmp.MaxLen(p.V6)), k, from, p, r.ids.Next())
	return true
}

// errorBudgetKey says whose allowance an error about the packet in hand comes out of: the subscriber, or
// failing that, the sender.
func (r *Router) errorBudgetKey() uint64 {
	if m := &r.state.match; m.Miss == rules.Found && m.To != (rules.Addr{}) {
		return r.subscriberHash(*m)
	}
	return r.senderHash(r.state.peer)
}

// sendError sends an error to the source of p, which is a packet as the internet sees it.
// It reports whether the error was made.
func (r *Router) sendError(p *header.Packet, k header.Kind, via *fib.Adjacency, toSubscriber bool) bool {
	if r.state.frames == 0 || !r.buildError(p, k, via.Source[header.Family(p.V6)]) {
		return false
	}
	if toSubscriber {
		r.sendGenerated(pktio.Nowhere)
	} else {
		r.sendGenerated(pktio.Internet)
	}
	return true
}

// sendError6 sends an error to the source of p, which is a packet yet to be translated.
func (r *Router) sendError6(p *header.Packet, k header.Kind, via *fib.Adjacency) {
	if r.buildError(p, k, r.source6(via)) {
		r.sendGenerated(pktio.Access)
	}
}

// source6 returns the source of the errors that the relay sends to subscribers whose packets are translated.
func (r *Router) source6(via *fib.Adjacency) rules.Addr {
	own := via.Source[header.V4]
	return cmp.Or(r.remote6(own, via, !via.DMR.IsValid()), r.fib.Links.Address(pktio.Access, header.V6))
}

// rejectSource tells the sender of p, on the access network, that its source is not its own, if the
// domain has icmp_on_drop.
func (r *Router) rejectSource(p *header.Packet, from rules.Addr) {
	if !r.fib.Adjacencies[r.state.match.Path].ICMPOnDrop {
		return
	}
	r.state.match.Miss = rules.NoBinding // the sender pays for the error, not the subscriber it claimed to be
	if r.buildError(p, icmp.SourceRefused(p.V6), from) {
		r.sendGenerated(pktio.Access)
	}
}

// sendGenerated sends r.own to a port's gateway, or with Nowhere, to the subscriber who holds its
// destination. It counts as no received frame, so it gets a state of its own.
func (r *Router) sendGenerated(port pktio.Port) {
	saved := r.state
	r.state = packetState{port: pktio.Access}
	if port == pktio.Nowhere {
		r.toSubscriber(&r.generated, true)
	} else {
		r.chooseMarks(&r.generated, &r.fib.Adjacencies[saved.match.Path])
		r.send(port, &r.generated, r.fib.Links.MTU[port])
	}
	r.state = saved
}

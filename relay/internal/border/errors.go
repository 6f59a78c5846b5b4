package border

import (
	"cmp"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/icmp"
	"softwired/relay/internal/route"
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
	if !budget.Allow(r.policy.Rates.Errors.All, r.policy.Rates.Errors.Each, r.payer(), r.now) {
		return false
	}
	icmp.Error(&r.own, r.room(icmp.MaxLen(p.V6)), k, from, p, r.ids.Next())
	return true
}

// payer returns the party whose allowance an error about the job comes out of: the subscriber, or
// failing that, the sender.
func (r *Router) payer() uint64 {
	if m := &r.job.match; m.Miss == rules.Found && m.To != (rules.Addr{}) {
		return r.subscriber(*m)
	}
	return r.party(r.job.peer)
}

// complain sends an error to the source of p, which is a packet as the internet sees it.
// It reports whether the error was made.
func (r *Router) complain(p *header.Packet, k header.Kind, via *route.Route, toSubscriber bool) bool {
	if r.job.frames == 0 || !r.buildError(p, k, via.Source[header.Family(p.V6)]) {
		return false
	}
	if toSubscriber {
		r.sendOwn(pktio.Nowhere)
	} else {
		r.sendOwn(pktio.Internet)
	}
	return true
}

// complain6 sends an error to the source of p, which is a packet yet to be translated.
func (r *Router) complain6(p *header.Packet, k header.Kind, via *route.Route) {
	if r.buildError(p, k, r.source6(via)) {
		r.sendOwn(pktio.Access)
	}
}

// source6 returns the source of the errors that the relay sends to a translating route's subscribers.
func (r *Router) source6(via *route.Route) rules.Addr {
	own := via.Source[header.V4]
	return cmp.Or(r.remote6(own, via, !via.DMR.IsValid()), r.table.Links.Address(pktio.Access, header.V6))
}

// refuse tells the sender of p, on the access network, that its source is not its own, if the
// domain has icmp_on_drop.
func (r *Router) refuse(p *header.Packet, from rules.Addr) {
	if !r.table.Routes[r.job.match.Path].ICMPOnDrop {
		return
	}
	r.job.match.Miss = rules.NoBinding // the sender pays for the error, not the subscriber it claimed to be
	if r.buildError(p, icmp.SourceRefused(p.V6), from) {
		r.sendOwn(pktio.Access)
	}
}

// sendOwn sends r.own to a port's gateway, or with Nowhere, to the subscriber who holds its
// destination. It is a job of its own that stands for no frame.
func (r *Router) sendOwn(port pktio.Port) {
	saved := r.job
	r.job = job{port: pktio.Access}
	if port == pktio.Nowhere {
		r.toSubscriber(&r.own)
	} else {
		r.mark(&r.own, &r.table.Routes[saved.match.Path])
		r.send(port, &r.own, r.table.Links.MTU[port])
	}
	r.job = saved
}

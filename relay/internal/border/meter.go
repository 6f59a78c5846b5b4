package border

import (
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// countPort notes the source port of a subscriber's packet, which is as the internet sees it.
func (r *Router) countPort(p *header.Packet) {
	if r.meter.Census == nil || p.V6 || p.Offset > 0 || p.IsError() {
		return
	}
	port, _, _ := r.ports(p)
	if port == rules.NoPort || header.IsReset(p.Proto, p.Payload()) {
		return
	}
	queries := [...]rules.Query{{IP: uint32(p.Src.Lo), Port: uint16(port)}}
	for _, s := range r.meter.Census.Unseen(queries[:], &r.sightings) {
		r.meter.Census.Note(s)
	}
}

// police holds the subscriber in m to its rate. p is as the internet sees it, and counts as coming from a side.
func (r *Router) police(p *header.Packet, m *rules.Match, side pktio.Port) verdict.Verdict {
	if !r.meter.Polices() || r.state.isPaid && side == r.state.port {
		return verdict.OK
	}
	subscriber := r.meter.Subscriber(&rules.Query{To: m.To, Path: m.Path, Rule: m.Rule()}, side)
	if !r.meter.IsBusy(subscriber, p.Size()) {
		return verdict.OK
	}
	account := r.meter.Account(subscriber)
	passes := r.meter.IsOpen(account)
	if p.IsFragment() {
		passes = r.meter.PassesFragment(account, p.ID, p.Offset == 0, p.Size()) || r.state.followsFirst
	}
	if passes {
		r.meter.Charge(account, p.Size())
		return verdict.OK
	}
	r.refuse(p, account, side)
	return verdict.Policed
}

func (r *Router) refuse(p *header.Packet, account *meter.Account, side pktio.Port) {
	length := p.Size()
	if r.state.leftNote && p.Proto == header.ProtoUDP && p.PayloadLen >= header.UDPLen {
		length = max(length, header.UDP(p.Payload()).Length()) // its later fragments are dropped before they get here
	}
	if sample := r.meter.Refuse(account, length); sample != nil {
		*sample = meter.Sample{Flow: r.flowOf(p), Side: side, Length: p.Size(), IsFragment: p.IsFragment()}
		if p.IsICMP() {
			sample.SrcPort, sample.DstPort, _ = r.ports(p)
		}
	}
}

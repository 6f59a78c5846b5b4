package fast

import (
	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A floodRun is the subscriber whose packet was dropped last, and how many more have been since. Those need no lookup.
type floodRun struct {
	to             rules.Addr
	account        *meter.Account // nil if there is no run
	counter        int
	packets, bytes int
}

// applyMeter returns the lanes less those that are over a rate, or that the general path must meter.
func (p *Path) applyMeter(s lanes.Set) lanes.Set {
	if p.meter.Census != nil && p.side == pktio.Access && !p.v6 {
		p.countPorts(s &^ (p.portless | p.errors | p.later))
	}
	if !p.meter.Polices() {
		return s
	}
	busy := p.meter.Busy(s, &p.lookups, &p.packet.length, p.side)
	run := &p.flood
	for _, i := range busy.List(&p.list) {
		switch {
		case p.meter.IsPaid(uint8(p.first) + i):
			continue
		case (p.possible&^p.pairs | p.errors).Has(i): // for the general path
		case run.account != nil && p.holder(i) == run.to && !p.pairs.Has(i):
			p.discard(i, verdict.Policed)
			run.packets++
			run.bytes += int(p.packet.length.At(i))
		case p.isWithinRate(i):
			continue
		}
		s &^= lanes.Only(i)
	}
	p.endFloodRun()
	return s
}

func (p *Path) countPorts(s lanes.Set) {
	census, l := p.meter.Census, &p.lookups
	for i := range census.Unseen(s, l).All {
		// A reset is how a port that is not in use answers a scan.
		if !header.IsReset(uint8(p.packet.proto.At(i)), at[[header.TCPLen]byte](p, i, p.transportAt())[:]) {
			census.Note(l.IP.At(i), l.Port.At(i))
		}
	}
}

func (p *Path) endFloodRun() {
	if run := &p.flood; run.account != nil {
		run.account.RefuseMore(run.packets, run.bytes)
		p.counters.Drop(verdict.Policed, run.counter, run.packets)
		run.account = nil
	}
}

// isWithinRate reports whether a busy subscriber's packet may go on. If not, it is dropped or left to the general path.
func (p *Path) isWithinRate(i lanes.Lane) bool {
	subscriber := p.meter.Subscriber(p.lookups.Answer(i), p.side)
	length := int(p.packet.length.At(i))
	if !p.meter.IsBusy(subscriber, length) {
		return true
	}
	p.endFloodRun()
	account := p.meter.Account(subscriber)
	if p.meter.IsOpen(account) {
		p.meter.Charge(account, length)
		p.meter.MarkPaid(uint8(p.first) + i)
		return true
	}
	if p.pairs.Has(i) || p.tracer.On() {
		return false
	}
	if sample := p.meter.Refuse(account, length); sample != nil {
		sample.Side = p.side
		sample.Length = length
		p.readFlow(&sample.Flow, i)
	}
	counter := int(p.account.At(i))
	p.drop(i, verdict.Policed, counter)
	p.flood = floodRun{to: p.holder(i), account: account, counter: counter}
	return false
}

package fast

import (
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/header"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// Subscribers' rates and ports are a step between the policy and the loops that rewrite.

type meterState struct {
	busy      meter.Marks
	flood     floodRun
	sightings [pktio.MaxBurst]meter.Sighting
}

// A floodRun is the subscriber whose packet was dropped last, and how many more have been since. Those need no lookup.
type floodRun struct {
	to             rules.Addr
	account        *meter.Account // nil if there is no run
	counter        int
	packets, bytes int
}

// applyMeter returns the queries less those that are over a rate, or that the general path must meter.
func (p *Path) applyMeter(plain, other []rules.Query, v flowPosition) (_, _ []rules.Query) {
	if p.meter.Census != nil && v.side == pktio.Access && !v.v6 {
		p.countPorts(plain, v)
		p.countPorts(other, v)
	}
	if !p.meter.Polices() {
		return plain, other
	}
	s := &p.policyState
	for _, n := range s.notes[:s.n] {
		if !n.passes {
			p.meter.MarkPaid(n.frame) // a filter is about to drop it
		}
	}
	return p.police(plain, v), p.police(other, v)
}

func (p *Path) countPorts(queries []rules.Query, v flowPosition) {
	census := p.meter.Census
	for _, s := range census.Unseen(queries, &p.meterState.sightings) {
		q := &queries[s.Query]
		isLater := q.Tag&tagFragment != 0 && p.fragments.all[uint8(q.Tag)].offset > 0
		if q.Path != 0 && q.Tag&(tagPortless|tagError) == 0 && !isLater && p.isFromHolder(q, v) && !p.isReset(q, v) {
			census.Note(s)
		}
	}
}

// isFromHolder reports whether q's packet came from the subscriber who holds its source.
func (p *Path) isFromHolder(q *rules.Query, v flowPosition) bool {
	outer := at[[header.IPv6Len]byte](p.frame(q), p, 0)
	if v.outerLen == header.IPv4Len {
		return header.IPv4(outer[:]).Src() == q.To
	}
	return header.IPv6(outer[:]).Src() == q.To
}

// innerStart returns how far into its frame's IP header q's own packet starts.
func innerStart(q *rules.Query, v flowPosition) int {
	if q.Tag&tagLimited != 0 {
		return v.outerLen + limitLen
	}
	return v.outerLen
}

// isReset reports whether q's packet is a TCP reset, which is how a port that is not in use answers a scan.
func (p *Path) isReset(q *rules.Query, v flowPosition) bool {
	h := at[[header.IPv6Len + header.TCPLen]byte](p.frame(q), p, innerStart(q, v))
	if v.translated {
		return header.IsReset(h[6], h[header.IPv6Len:])
	}
	return header.IsReset(h[9], h[header.IPv4Len:])
}

func (p *Path) police(queries []rules.Query, v flowPosition) []rules.Query {
	busy := &p.meterState.busy
	if !p.meter.MarkBusy(queries, p.frames, v.side, busy) {
		return queries
	}
	n := 0
	run := &p.meterState.flood
	for i := range queries {
		q := &queries[i]
		switch {
		case busy[uint8(i)] == 0 || q.Path == 0 || p.meter.IsPaid(uint8(q.Tag)):
		case q.Tag&(tagFragment|tagError) != 0:
			continue // for the general path
		case v.side == pktio.Access && !p.isFromHolder(q, v): // to be refused, at no cost to the holder
		case run.account != nil && q.To == run.to && q.Tag&tagPair == 0:
			p.frame(q).Out = dropped
			p.counters.Outcomes[uint8(q.Tag)] = verdict.Policed
			run.packets++
			run.bytes += p.internetLen(q, v)
			continue
		case !p.isWithinRate(q, v):
			continue
		}
		if n != i {
			queries[n] = *q
		}
		n++
	}
	p.endFloodRun()
	return queries[:n]
}

func (p *Path) endFloodRun() {
	if run := &p.meterState.flood; run.account != nil {
		run.account.RefuseMore(run.packets, run.bytes)
		p.counters.Drop(verdict.Policed, run.counter, run.packets)
		p.recorder.Count(recorder.Holder(run.to), verdict.Policed, run.packets)
		p.dropped += run.packets
		run.account = nil
	}
}

// isWithinRate reports whether a busy subscriber's packet may go on. If not, it is dropped or left to the general path.
func (p *Path) isWithinRate(q *rules.Query, v flowPosition) bool {
	subscriber := p.meter.Subscriber(q, v.side)
	length := p.internetLen(q, v)
	if !p.meter.IsBusy(subscriber, length) {
		return true
	}
	p.endFloodRun()
	account := p.meter.Account(subscriber)
	if p.meter.IsOpen(account) {
		p.meter.Charge(account, length)
		p.meter.MarkPaid(uint8(q.Tag))
		return true
	}
	if q.Tag&tagPair != 0 || p.tracer.On() {
		return false
	}
	if sample := p.meter.Refuse(account, length); sample != nil {
		sample.Side = v.side
		sample.Length = p.readFlow(&sample.Flow, q, v)
	}
	counter := count.OfRule(q.Rule, p.fib.Adjacencies[q.Path].Account)
	p.drop(q, verdict.Policed, counter, v.side, recorder.Holder(q.To))
	p.meterState.flood = floodRun{to: q.To, account: account, counter: counter}
	return false
}

// internetLen returns the length of q's packet as the internet sees it. That must be no fragment and no error.
func (p *Path) internetLen(q *rules.Query, v flowPosition) int {
	h := at[[8]byte](p.frame(q), p, innerStart(q, v))
	switch {
	case v.translated:
		return header.IPv4Len + int(be.Uint16(h[4:]))
	case v.v6:
		return header.IPv6Len + int(be.Uint16(h[4:]))
	}
	return int(be.Uint16(h[2:]))
}

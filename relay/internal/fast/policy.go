package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/verdict"
	"softwired/relay/internal/xlat"
	"softwired/rules"
)

// The operator's policy is a step before the loops that rewrite, and one after them, so those know nothing of it.

// A flowPosition says where the packets of a pass have what the internet sees of them.
type flowPosition struct {
	side           pktio.Port
	outerLen       int
	v6, translated bool
}

type policyState struct {
	keys       [pktio.MaxBurst]policy.Key
	candidates [pktio.MaxBurst]bool // the plain queries that need a closer look

	// What is to be done for some frames, if they leave.
	notes    [pktio.MaxBurst]note
	accounts [pktio.MaxBurst]int32      // by frame, of those that are to be dropped
	senders  [pktio.MaxBurst]rules.Addr // likewise
	n        int
}

// A note says that a filter matched a frame.
type note struct {
	frame, frames uint8
	passes        bool
	filter        int16
	length        uint16
}

// applyPolicy returns the queries less those of blocked subscribers and those that a filter keeps from leaving.
func (p *Path) applyPolicy(plain, other []rules.Query, v flowPosition) (_, _ []rules.Query) {
	s := &p.policyState
	set := p.policy.Sides[v.side]
	all := v.v6 && set != nil
	some := !all && set != nil && set.MarkCandidates(p.keys(plain, v), &s.candidates)
	if blocks := p.policy.Blocks; !all && blocks != nil {
		some = blocks.MarkCandidates(plain, &s.candidates) || some
	}
	if !all && set != nil && set.ByProtocol != nil {
		some = p.noteByProtocol(plain, set.ByProtocol, v) || some
	}
	if all || some {
		plain = p.keepPassing(plain, v, all)
	}
	return plain, p.keepPassing(other, v, true)
}

// noteByProtocol takes the plain queries that are no candidates, and so have the filter of their protocol. It makes
// candidates of those that may not pass, and reports whether there are any.
func (p *Path) noteByProtocol(queries []rules.Query, filters *[256]int16, v flowPosition) (some bool) {
	s := &p.policyState
	last := policy.None
	passes := false
	for i := range queries {
		q := &queries[i]
		filter := int(filters[uint8(s.keys[uint8(i)][policy.Proto])])
		if s.candidates[uint8(i)] || filter == policy.None || q.Path == 0 {
			continue
		}
		if filter != last {
			last = filter
			passes = p.policy.Foresee(filter, len(p.frames), p.now) == limit.AllPass
		}
		if !passes {
			s.candidates[uint8(i)] = true
			some = true
			continue
		}
		length := uint16(p.internetLen(q, v))
		s.notes[uint8(s.n)] = note{frame: uint8(q.Tag), frames: 1, passes: true, filter: int16(filter), length: length}
		s.n++
	}
	return some
}

// keepPassing looks closely at all the queries, or just at the candidates.
func (p *Path) keepPassing(queries []rules.Query, v flowPosition, all bool) []rules.Query {
	n := 0
	candidates := &p.policyState.candidates
	for i := range queries {
		if !all && !candidates[uint8(i)] || p.passes(&queries[i], v) {
			if n != i {
				queries[n] = queries[i]
			}
			n++
		}
	}
	clear(candidates[:len(queries)])
	return queries[:n]
}

// keys reads the IPv4 flows of plain queries.
func (p *Path) keys(queries []rules.Query, v flowPosition) []policy.Key {
	keys := p.policyState.keys[:len(queries)]
	frames := p.frames
	start := p.inLen + v.outerLen
	if v.translated {
		adjacencies := p.fib.Adjacencies
		for i := range queries {
			q, k := &queries[i], &keys[i]
			h := (*[header.IPv6Len + 4]byte)(unsafe.Add(frames[uint8(q.Tag)].Data, start))
			k[policy.Source] = q.IP
			k[policy.Destination] = adjacencies[q.Path].DMR.Extract(header.ReadAddr6(h[24:]))
			k[policy.Ports] = be.Uint32(h[header.IPv6Len:])
			k[policy.Proto] = uint32(xlat.Proto(h[6]))
		}
		return keys
	}
	for i := range queries {
		h := (*[header.IPv4Len + 4]byte)(unsafe.Add(frames[uint8(queries[i].Tag)].Data, start))
		k := &keys[i]
		k[policy.Source], k[policy.Destination] = be.Uint32(h[12:]), be.Uint32(h[16:])
		k[policy.Ports] = be.Uint32(h[20:])
		k[policy.Proto] = uint32(h[9])
	}
	return keys
}

// readFlow sets flow, which must be zero, to q's packet as the internet sees it, and returns its length there.
// A flow that was returned would be copied, which stalls on its own stores.
func (p *Path) readFlow(flow *policy.Flow, q *rules.Query, v flowPosition) (length int) {
	h := at[fragment6](p.frame(q), p, innerStart(q, v))
	ports := be.Uint32(h[header.IPv6Len:])
	switch {
	case v.translated:
		flow.Src.Lo = uint64(q.IP)
		flow.Dst.Lo = uint64(p.fib.Adjacencies[q.Path].DMR.Extract(header.ReadAddr6(h[24:])))
		flow.Proto = xlat.Proto(h[6])
		length = header.IPv4Len + int(be.Uint16(h[4:]))
		if q.Tag&tagFragment != 0 {
			flow.Proto = h[header.IPv6Len]
			length -= header.FragmentLen
		}
		if q.Tag&tagError != 0 {
			length = errorLen4(int(be.Uint16(h[4:])))
		}
	case v.v6:
		flow.Src = header.ReadAddr6(h[8:])
		flow.Dst = header.ReadAddr6(h[24:])
		flow.Proto = h[6]
		length = header.IPv6Len + int(be.Uint16(h[4:]))
	default:
		ip := header.IPv4(h[:])
		flow.Src = ip.Src()
		flow.Dst = ip.Dst()
		flow.Proto = ip.Proto()
		length = ip.TotalLen()
		ports = be.Uint32(h[header.IPv4Len:])
	}
	flow.SrcPort, flow.DstPort = rules.NoPort, rules.NoPort
	c := &p.fragments.all[uint8(q.Tag)]
	if q.Tag&tagFragment != 0 {
		ports = c.ports
		if c.offset > 0 && !p.fib.Rules.Shared(q.IP) {
			return length // no note is kept of its first
		}
	}
	flow.SrcPort = int(ports >> 16)
	flow.DstPort = int(uint16(ports))
	return length
}

// passes reports whether q may go on. If not, it is dropped here or left to the general path.
func (p *Path) passes(q *rules.Query, v flowPosition) bool {
	if q.Path == 0 {
		return true // to be refused
	}
	account := count.OfRule(q.Rule, p.fib.Adjacencies[q.Path].Account)
	isFragment := q.Tag&tagFragment != 0
	mayDrop := q.Tag&(tagFragment|tagPair) == 0 && !v.v6 && !p.tracer.On()
	if p.policy.Blocks.Holds(q.To) {
		if mayDrop && v.side == pktio.Internet { // on the way up, the source is not proved yet
			p.drop(q, verdict.Blocked, account, v.side, recorder.Holder(q.To))
		}
		return false
	}
	set := p.policy.Sides[v.side]
	if set == nil {
		return true
	}
	var flow policy.Flow
	length := p.readFlow(&flow, q, v)
	filter := set.Match(&flow)
	if filter == policy.None {
		return true
	}
	// The loops take frames out of order. So a burst in which a limit runs out goes to the general path.
	outlook := p.policy.Foresee(filter, len(p.frames), p.now)
	switch {
	case outlook == limit.SomePass, isFragment && p.policy.Filters[filter].Action != policy.Accept:
		return false
	case outlook == limit.AllPass:
	case !mayDrop:
		return false
	case v.side == pktio.Internet:
		p.policy.Count(filter, 1, length, false)
		p.dropFiltered(uint8(q.Tag), filter, account, v.side, q.To)
		return false
	case !p.fib.Rules.Remote(uint32(flow.Dst.Lo)):
		return false // a hairpin
	}
	s := &p.policyState
	n := &s.notes[uint8(s.n)]
	n.frame = uint8(q.Tag)
	n.filter = int16(filter)
	n.length = uint16(length)
	s.accounts[n.frame] = int32(account)
	s.senders[n.frame] = q.To
	n.passes = outlook == limit.AllPass
	n.frames = 1
	if q.Tag&tagPair != 0 {
		n.frames = 2
	}
	s.n++
	return true
}

func (p *Path) dropFiltered(i uint8, filter, account int, from pktio.Port, subscriber rules.Addr) {
	p.dropFrame(i, verdict.Filtered, account)
	if whose := recorder.Holder(subscriber); p.recorder.Count(whose, verdict.Filtered, 1) {
		report := recorder.Report{Key: whose, From: from, Peer: subscriber}
		report.Filter = int32(filter + 1)
		p.record(i, report)
	}
}

// applyNotes counts the frames that a filter matched and that are leaving. One from a subscriber that is to be
// dropped is dropped only now, since it took the rewriting loop to prove its source.
func (p *Path) applyNotes() {
	s := &p.policyState
	for notes := s.notes[:s.n]; len(notes) > 0; {
		if notes[0].passes {
			notes = notes[p.countPassed(notes):]
			continue
		}
		if n := &notes[0]; p.frames[n.frame].Out&^dropped != pktio.Nowhere {
			account := int(s.accounts[n.frame])
			p.policy.Count(int(n.filter), int(n.frames), int(n.length), false)
			p.forwarded--
			p.accounts[account].Up.Add(-1, -int(n.length))
			p.dropFiltered(n.frame, int(n.filter), account, pktio.Access, s.senders[n.frame])
		}
		notes = notes[1:]
	}
	s.n = 0
}

// countPassed takes the first notes, as long as they are of one filter that passes. It returns how many that was.
func (p *Path) countPassed(notes []note) (taken int) {
	filter := notes[0].filter
	all := p.frames
	var packets, frames, bytes int
	for ; taken < len(notes) && notes[taken].filter == filter && notes[taken].passes; taken++ {
		if n := &notes[taken]; all[n.frame].Out&^dropped != pktio.Nowhere {
			packets++
			frames += int(n.frames)
			bytes += int(n.length)
		}
	}
	p.policy.Count(int(filter), frames, bytes, true)
	p.policy.Spend(int(filter), packets, p.now)
	return taken
}

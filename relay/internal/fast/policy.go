package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/policy"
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
	notes      [pktio.MaxBurst]note // by frame
	noted      [pktio.MaxBurst]uint8
	n          int
	firstExtra int
}

type note struct {
	filter         int // that accepted it, or policy.None
	frames, length int
	marks          fib.Marks
	label          uint32
}

// applyPolicy returns the queries less those of blocked subscribers and those that a filter does not simply accept.
func (p *Path) applyPolicy(plain, other []rules.Query, v flowPosition) (_, _ []rules.Query) {
	s := &p.policyState
	set := p.policy.Sides[v.side]
	s.firstExtra = len(p.burst.Extras)
	all := v.v6 && set != nil || v.side == pktio.Internet && p.fib.Marks
	some := !all && set != nil && set.MarkCandidates(p.keys(plain, v), &s.candidates)
	if blocks := p.policy.Blocks; !all && blocks != nil {
		some = blocks.MarkCandidates(plain, &s.candidates) || some
	}
	if all || some {
		plain = p.keepPassing(plain, v, all)
	}
	return plain, p.keepPassing(other, v, true)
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
			be.PutUint64(k[:], uint64(q.IP)<<32|uint64(adjacencies[q.Path].DMR.Extract(header.ReadAddr6(h[24:]))))
			le.PutUint64(k[policy.KeyPorts:], uint64(le.Uint32(h[header.IPv6Len:]))|uint64(xlat.Proto(h[6]))<<32)
		}
		return keys
	}
	for i := range queries {
		h := (*[header.IPv4Len + 4]byte)(unsafe.Add(frames[uint8(queries[i].Tag)].Data, start))
		k := &keys[i]
		le.PutUint64(k[:], le.Uint64(h[12:]))
		le.PutUint64(k[policy.KeyPorts:], uint64(le.Uint32(h[20:]))|uint64(h[9])<<32)
	}
	return keys
}

// flowOf returns q's packet as the internet sees it, and its length there.
func (p *Path) flowOf(q *rules.Query, v flowPosition) (flow policy.Flow, length int) {
	start := v.outerLen
	if q.Tag&tagLimited != 0 {
		start += limitLen
	}
	h := at[fragment6](p.frame(q), p, start)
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
			return flow, length // no note is kept of its first
		}
	}
	flow.SrcPort = int(ports >> 16)
	flow.DstPort = int(uint16(ports))
	return flow, length
}

// passes reports whether q may go on. If not, it is dropped here or left to the general path.
func (p *Path) passes(q *rules.Query, v flowPosition) bool {
	if q.Path == 0 {
		return true // to be refused
	}
	via := &p.fib.Adjacencies[q.Path]
	isFragment := q.Tag&tagFragment != 0
	mayDrop := v.side == pktio.Internet && !v.v6 && !isFragment && !p.tracer.On() // a source is not proved yet
	if p.policy.Blocks.Holds(q.To) {
		if mayDrop {
			p.drop(q, verdict.Blocked, count.OfRule(q.Rule, via.Account))
		}
		return false
	}
	flow, length := p.flowOf(q, v)
	n := note{filter: policy.None, frames: 1, length: length}
	if q.Tag&tagPair != 0 {
		n.frames = 2
	}
	if set := p.policy.Sides[v.side]; set != nil {
		n.filter = set.Match(&flow)
	}
	if n.filter != policy.None && p.policy.Filters[n.filter].Action != policy.Accept {
		if mayDrop && p.policy.Filters[n.filter].Action == policy.Drop {
			p.policy.Count(n.filter, 1, length, false)
			p.drop(q, verdict.Filtered, count.OfRule(q.Rule, via.Account))
		}
		return false
	}
	if v.side == pktio.Internet {
		n.marks = via.Marks
		if n.marks.Labels {
			n.label = flow.Label(isFragment)
		}
	}
	s := &p.policyState
	if n.filter != policy.None || n.marks.Any() {
		s.notes[uint8(q.Tag)] = n
		s.noted[uint8(s.n)] = uint8(q.Tag)
		s.n++
	}
	return true
}

// applyNotes acts on the notes of the frames that are leaving.
func (p *Path) applyNotes() {
	s := &p.policyState
	b := p.burst
	if s.n == 0 {
		return
	}
	for _, x := range b.Extras[s.firstExtra:] { // each is the second half of the frame before it
		n := &s.notes[uint8(x.Before-1)]
		frame := header.Ethernet(b.Arena[x.Offset:][:x.Len])
		n.marks.Write(frame[frame.Len():], n.label)
	}
	for _, i := range s.noted[:s.n] {
		f, n := &p.frames[i], &s.notes[i]
		if f.Out&^dropped != pktio.Nowhere {
			frame := header.Ethernet(f.Bytes())
			if n.marks.Any() {
				n.marks.Write(frame[frame.Len():], n.label)
			}
			if n.filter != policy.None {
				p.policy.Count(n.filter, n.frames, n.length, true)
			}
		}
		s.notes[i].marks = fib.Marks{}
	}
	s.n = 0
}

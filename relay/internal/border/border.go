// Package border is the relay's general path. It takes any frame at all, and decides what becomes of it.
package border

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/link"
	"softwired/relay/internal/route"
	"softwired/relay/internal/trace"
	"softwired/rules"
)

// A Router is one worker's general path.
type Router struct {
	table     *route.Table
	tally     *count.Tally
	ids       *header.IDs
	tracer    *trace.Tracer
	neighbors *link.Neighbors
	burst     *pktio.Burst
	now       time.Duration
	divert    func(Parcel) bool

	job       job
	fragments *fragment.Store
	budgets   budgets
	shedding  shedding

	// One packet for each step, since a step still needs the one before it.
	received, inner, quote, quotedInner header.Packet
	up, down, own, piece, outerPiece    fragment.Stage
	wholes                              [holdStages][]byte
}

// A job is what the general path knows about the frame in hand.
type job struct {
	index  int
	port   pktio.Port
	sender header.MAC
	frames int // how many received frames the packet is made of
	weight int // how many of those no sent frame has answered for yet
	bytes  int // sent
	cut    int // the payload of its largest fragment, if the packet was reassembled
	match  rules.Match
	inner  rules.Addr // the subscriber's address on the internet
}

type budgets struct {
	errors, tooBig  limit.Shared
	pings, neighbor limit.Shared
	host, dhcp      limit.Shared
	gateway         limit.Bucket
	hostFromGateway [pktio.Access + 1]limit.Bucket
}

// New returns a router. The seed varies its hashes.
func New(tally *count.Tally, ids *header.IDs, tracer *trace.Tracer, seed uint64) *Router {
	r := &Router{tally: tally, ids: ids, tracer: tracer, neighbors: link.NewNeighbors()}
	r.fragments, r.shedding.salt = fragment.New(seed, tally.Drop), seed
	const room = header.MaxLen + 2*header.IPv6Len
	for _, st := range []*fragment.Stage{&r.up, &r.down, &r.own, &r.piece, &r.outerPiece} {
		st.Buf = make([]byte, room)
	}
	for i := range r.wholes {
		r.wholes[i] = make([]byte, room)
	}
	return r
}

// Use makes t the table from the next burst on.
func (r *Router) Use(t *route.Table) { r.table = t }

// Fragments returns the router's store.
func (r *Router) Fragments() *fragment.Store { return r.fragments }

// Process decides the frames of b that have no port yet.
func (r *Router) Process(b *pktio.Burst, from pktio.Port, now time.Duration) {
	r.burst, r.now = b, now
	r.fragments.Expire(now)
	// Listed first, with no branch: which frames are left is not something a processor can guess.
	var left [pktio.MaxBurst]uint16
	n := 0
	for i := range b.Frames {
		if left[n%len(left)] = uint16(i); b.Frames[i].Out == pktio.Nowhere {
			n++
		}
	}
	for _, i := range left[:n] {
		r.general(int(i), from)
	}
}

func (r *Router) general(i int, from pktio.Port) {
	frame, j := r.burst.Frames[i].Bytes(), &r.job
	*j = job{}
	j.index, j.port, j.frames, j.weight = i, from, 1, 1
	if r.tracer.On() {
		r.tracer.Before(r.burst, frame)
	}
	v := r.receive(frame)
	r.tally.Count(v, r.table.Routes[j.match.Path].Counters, j.port == pktio.Internet, j.frames, j.bytes)
	if r.tracer.On() {
		r.tracer.After(r.table, r.burst, trace.Outcome{From: j.port, Verdict: v, Match: j.match, Inner: j.inner})
	}
}

// Tick expires fragments and, if speak is set, adds to b the questions that keep the gateways resolved.
func (r *Router) Tick(b *pktio.Burst, now time.Duration, speak bool) {
	r.fragments.Expire(now)
	r.shedding.review(now)
	if speak {
		r.neighbors.Ask(b, &r.table.Links, now)
	}
}

// ownerOf returns a hash of the subscriber at a, who can choose the bits after its /56.
func ownerOf(a rules.Addr) uint64 {
	if !a.Is4() {
		a = rules.Addr{Hi: a.Hi >> 8}
	}
	return limit.Hash(a)
}

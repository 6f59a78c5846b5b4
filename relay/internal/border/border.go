// Package border is the relay's general path. It takes any frame at all, decides what becomes of it, and
// rewrites it where it lies.
package border

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/link"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/route"
	"softwired/relay/internal/trace"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// MostDatagrams is how many the fragment store has room for, of each class.
const MostDatagrams = 1 << 13

// A Router is one worker's general path.
type Router struct {
	table     *route.Table
	tally     *count.Tally
	policy    *policy.Enforcer
	ids       *header.IDs
	tracer    *trace.Tracer
	neighbors *link.Neighbors
	burst     *pktio.Burst
	now       time.Duration
	divert    func(Parcel) bool
	hasher    limit.Hasher
	makeRoom  func(int) []byte // room, as a value that is made once

	frame  *pktio.Frame // in hand
	before int          // the index of the frame ahead of which the next Extra leaves
	on     *link.Link   // on which it came
	sender header.MAC
	exits  []link.Exit
	job    job

	fragments *fragment.Store
	place     fragment.Place
	claim     fragment.Claim
	cutter    fragment.Cutter
	budgets   budgets
	shedding  shedding

	// Views of the packet in hand and its parts; of one that the relay makes; and of a later fragment of either.
	received, inner, quote, quotedInner header.Packet
	own, piece                          header.Packet
}

// A job is what the general path knows about the packet in hand.
type job struct {
	port             pktio.Port
	noted            bool // it is a first fragment that left a note
	follows          bool // it is a later fragment, whose first one passed
	frames           int  // how many received frames the packet is made of
	weight           int  // how many of those no sent frame has answered for yet
	bytes            int  // sent
	cut              int  // the payload of its largest fragment, if the packet was reassembled
	srcPort, dstPort int  // of a later fragment, from its note
	match            rules.Match
	peer             rules.Addr // the source of the outermost header, as it came
	inner            rules.Addr // the subscriber's address on the internet
	remote           rules.Addr // and the other end's
	filter           int        // the index of the one that matched, from 1
	marks            route.Marks
	label            uint32
}

type budgets struct {
	errors, tooBig  limit.Shared
	pings, neighbor limit.Shared
	host, dhcp      limit.Shared
	gateway         limit.Bucket
	hostFromGateway [pktio.MaxLinks + 1]limit.Bucket
}

// New returns a router. The seed varies its hashes.
func New(tally *count.Tally, enforcer *policy.Enforcer, ids *header.IDs, tracer *trace.Tracer, seed uint64) *Router {
	r := &Router{tally: tally, policy: enforcer, ids: ids, tracer: tracer, neighbors: link.NewNeighbors(), hasher: limit.NewHasher(seed + 1)}
	r.makeRoom, r.exits = r.room, make([]link.Exit, 0, link.MaxExits)
	r.fragments = fragment.New(MostDatagrams, seed, fragment.Needs{Lost: tally.Drop, Room: r.room, Party: r.party})
	return r
}

// Use makes t the table from the next burst on.
func (r *Router) Use(t *route.Table) {
	limits := &t.Policy.Limits
	size := min(limits.Datagrams.All, MostDatagrams)
	r.table, r.fragments.Bounds = t, fragment.Bounds{Size: size, Share: min(limits.Datagrams.Each, size), Timeout: limits.FragmentTimeout}
}

// Fragments returns the router's store.
func (r *Router) Fragments() *fragment.Store { return r.fragments }

// Process decides the frames of b that have these indexes.
func (r *Router) Process(b *pktio.Burst, left []uint8, links pktio.LinkSet, now time.Duration) {
	r.burst, r.now = b, now
	for _, i := range left {
		r.frame, r.before = &b.Frames[i], int(i)
		if r.tracer.On() {
			r.tracer.Before(b, r.frame)
		}
		r.begin(pktio.Nowhere, 1)
		v := r.receive(links)
		r.end(v)
		r.tally.Outcomes[i] = v
		if j := &r.job; r.tracer.On() {
			outcome := trace.Outcome{From: j.port, Verdict: v, Match: j.match, Inner: j.inner, Filter: j.filter - 1}
			r.release()
			r.tracer.After(r.table, b, int(i), outcome)
		} else if r.fragments.Releases() {
			r.release()
		}
	}
}

func (r *Router) begin(from pktio.Port, frames int) {
	j := &r.job
	*j = job{}
	j.port, j.frames, j.weight = from, frames, frames
}

func (r *Router) end(v verdict.Verdict) {
	j := &r.job
	if j.noted && v.IsDrop() {
		r.place.Refuse(v)
	}
	r.tally.Count(v, r.table.Account(&j.match), j.port == pktio.Internet, j.frames, j.bytes)
}

// Tick expires fragments and, if speak is set, adds to b the questions that keep the gateways resolved.
func (r *Router) Tick(b *pktio.Burst, now time.Duration, speak bool) {
	r.fragments.Expire(now)
	r.shedding.review(now, r.policy.Limits.OverloadedFragments)
	if speak {
		r.neighbors.Ask(b, &r.table.Links, now)
	}
}

// party returns a hash of whoever sends from a. An allowance is counted against that, since a
// subscriber can send from any address in its prefix.
func (r *Router) party(a rules.Addr) uint64 {
	if a.Is4() {
		return r.hasher.Hash(a, 0)
	}
	return r.subscriber(r.table.Rules.Sender(a))
}

// subscriber returns the party that m leads to.
func (r *Router) subscriber(m rules.Match) uint64 { return r.hasher.Hash(r.table.Rules.Party(m), 0) }

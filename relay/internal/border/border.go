// Package border is the relay's general path. It takes any frame at all, decides what becomes of it, and
// rewrites it where it lies.
package border

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/link"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/trace"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// MaxDatagrams is the most that the fragment store has room for, of each class.
const MaxDatagrams = 1 << 13

// A Router is one worker's general path.
type Router struct {
	fib           *fib.FIB
	counters      *count.Counters
	policy        *policy.Enforcer
	meter         *meter.Meter
	ids           *header.IDs
	tracer        *trace.Tracer
	recorder      *recorder.Recorder
	neighbors     *link.Neighbors
	burst         *pktio.Burst
	now           time.Duration
	punt          func(PuntedPacket) bool
	hasher        limit.Hasher
	newBufferFunc func(int) []byte // room, as a value that is made once

	frame     *pktio.Frame // in hand
	nextFrame int          // the index of the frame ahead of which the next Extra leaves
	inLink    *link.Link   // on which it came
	sender    header.MAC
	exits     []link.Exit
	state     packetState

	fragments *fragment.Store
	datagrams int // that it has room for
	place     fragment.Place
	request   fragment.Request
	cutter    fragment.Cutter
	sightings [pktio.MaxBurst]meter.Sighting
	budgets   budgets
	shedding  shedding

	// Views of the packet in hand and its parts; of one that the relay makes; and of a later fragment of either.
	received, inner, quote, quotedInner header.Packet
	generated, piece                    header.Packet
}

// A packetState is what the general path knows about the packet in hand.
type packetState struct {
	port             pktio.Port
	leftNote         bool // it is a first fragment that left a note
	followsFirst     bool // it is a later fragment, whose first one passed
	isPaid           bool // the burst loops have counted it against its subscriber's rate
	frames           int  // how many received frames the packet is made of
	unsentFrames     int  // how many of those no sent frame has answered for yet
	bytes            int  // sent
	largestFragment  int  // the payload of its largest fragment, if the packet was reassembled
	srcPort, dstPort int  // of a later fragment, from its note
	match            rules.Match
	peer             rules.Addr // the source of the outermost header, as it came
	inner            rules.Addr // the subscriber's address on the internet
	remote           rules.Addr // and the other end's
	filter           int        // the index of the one that matched, from 1
	marks            fib.Marks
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
func New(
	counters *count.Counters,
	enforcer *policy.Enforcer,
	subscribers *meter.Meter,
	ids *header.IDs,
	tracer *trace.Tracer,
	drops *recorder.Recorder,
	seed uint64,
	datagrams int,
) *Router {
	r := &Router{
		datagrams: datagrams,
		counters:  counters,
		policy:    enforcer,
		meter:     subscribers,
		ids:       ids,
		tracer:    tracer,
		recorder:  drops,
		neighbors: link.NewNeighbors(),
		hasher:    limit.NewHasher(seed + 1),
	}
	r.newBufferFunc = r.newBuffer
	r.exits = make([]link.Exit, 0, link.MaxExits)
	r.fragments = fragment.New(datagrams, seed, fragment.Callbacks{
		Lost: counters.Drop, GaveUp: r.recordDatagram, Room: r.newBuffer, HashOwner: r.senderHash,
	})
	return r
}

// Use makes t the table from the next burst on.
func (r *Router) Use(t *fib.FIB) {
	limits := &t.Policy.Limits
	size := min(limits.Datagrams.All, r.datagrams)
	r.fib = t
	r.fragments.Bounds = fragment.Bounds{
		Size: size, Share: min(limits.Datagrams.Each, size), Timeout: limits.FragmentTimeout,
	}
}

// Fragments returns the router's store.
func (r *Router) Fragments() *fragment.Store { return r.fragments }

// Process decides the frames of b that have these indexes.
func (r *Router) Process(b *pktio.Burst, left []uint8, links pktio.LinkSet, now time.Duration) {
	r.burst, r.now = b, now
	for _, i := range left {
		r.frame = &b.Frames[i]
		r.nextFrame = int(i)
		if r.tracer.On() {
			r.tracer.Before(b, r.frame)
		}
		r.begin(pktio.Nowhere, 1)
		r.state.isPaid = r.meter.IsPaid(i)
		v := r.receive(links)
		r.end(v)
		r.counters.Outcomes[i] = v
		state := &r.state
		if r.tracer.On() {
			outcome := trace.Outcome{
				From: state.port, Verdict: v, Match: state.match, Inner: state.inner, Filter: state.filter - 1,
			}
			r.releaseHeld()
			r.tracer.After(r.fib, b, int(i), outcome)
		} else if r.fragments.Releases() {
			r.releaseHeld()
		}
	}
}

func (r *Router) begin(from pktio.Port, frames int) {
	state := &r.state
	*state = packetState{}
	state.port = from
	state.frames = frames
	state.unsentFrames = frames
}

func (r *Router) end(v verdict.Verdict) {
	state := &r.state
	if state.leftNote && v.IsDrop() {
		r.place.DropRest(v)
	}
	if v.IsDrop() {
		r.record(v)
	}
	r.counters.Count(v, r.fib.Account(&state.match), state.port == pktio.Internet, state.frames, state.bytes)
}

// Tick expires fragments and, if solicit is set, adds to b the requests that keep the gateways' MACs known.
func (r *Router) Tick(b *pktio.Burst, now time.Duration, solicit bool) {
	r.fragments.Expire(now)
	r.shedding.review(now, r.policy.Limits.OverloadedFragments)
	if solicit {
		r.neighbors.Solicit(b, &r.fib.Links, now)
	}
}

// senderHash returns a hash of whoever sends from a. An allowance is counted against that, since a
// subscriber can send from any address in its prefix.
func (r *Router) senderHash(a rules.Addr) uint64 {
	if a.Is4() {
		return r.hasher.Hash(a, 0)
	}
	return r.subscriberHash(r.fib.Rules.Sender(a))
}

// subscriberHash returns a hash of the subscriber that m leads to, which is the same for all its addresses.
func (r *Router) subscriberHash(m rules.Match) uint64 {
	return r.hasher.Hash(r.fib.Rules.SubscriberKey(m), 0)
}

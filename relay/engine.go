// Package relay is the packet path of every mode: a burst of frames in, frames and verdicts out.
// It has no goroutine, clock or I/O of its own, so a capture and a live port get the same results.
//
// Plain TCP and UDP take the fast path (fast*.go), which rewrites them in place. Whatever it
// leaves takes the general path, which starts in link.go and alone decides every drop.
package relay

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// An Engine is the state of one worker. It is not safe for concurrent use, and it allocates
// nothing for a packet.
type Engine struct {
	_ [64]byte // keeps another worker's writes off this one's cache lines

	setup    *Setup
	burst    *pktio.Burst
	now      time.Duration
	id       uint32 // the last IP identification used
	loops    *loops
	pass     pass
	queries  [pktio.MaxBurst]rules.Query
	tally    tally
	watch    *watch // nil, or watching
	watching watch
	divert   func(Parcel) bool

	job       job
	fragments *fragment.Store
	budgets   budgets
	shedding  shedding
	asked     time.Duration // when unknown gateways were last asked for their MAC
	refreshed time.Duration // when all were
	joined    time.Duration // when the multicast groups were last joined

	// One packet for each step of the general path, since a step still needs the one before it.
	received, inner, quote, quotedInner header.Packet
	up, down, own, piece, outerPiece    stage
	wholes                              [holdStages][]byte

	_ [64]byte
}

// A stage is a packet that the relay builds, and the memory for it.
type stage struct {
	header.Packet
	buf []byte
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

// New returns an engine. The seed varies its hashes and IP identifications; live relays should
// make it random.
func New(s *Setup, seed uint64) *Engine {
	e := &Engine{loops: tuned, id: uint32(seed), asked: -time.Hour, refreshed: -time.Hour, joined: -time.Hour}
	e.fragments, e.shedding.salt = fragment.New(seed, e.tally.drop), seed
	const room = header.MaxLen + 2*header.IPv6Len
	for _, st := range []*stage{&e.up, &e.down, &e.own, &e.piece, &e.outerPiece} {
		st.buf = make([]byte, room)
	}
	for i := range e.wholes {
		e.wholes[i] = make([]byte, room)
	}
	e.Use(s)
	return e
}

// Use makes s the setup from the next burst on. Counters and held fragments carry over.
func (e *Engine) Use(s *Setup) {
	if s != e.setup {
		e.renumber(s)
		e.setup = s
	}
}

// Process decides each frame of b, which came from one port, or from Internet|Access on a device
// that serves both. now is the time since any fixed moment.
func (e *Engine) Process(b *pktio.Burst, from pktio.Port, now time.Duration) {
	e.burst, e.now = b, now
	e.tally.received += uint64(len(b.Frames))
	if e.fast(b.Frames, from) == len(b.Frames) {
		return
	}
	e.fragments.Expire(now)
	// Listed first, with no branch: which frames are left is not something a processor can guess.
	var left [pktio.MaxBurst]uint16
	n := 0
	for i := range b.Frames {
		if left[n%len(left)] = uint16(i); b.Frames[i].Out == pktio.Nowhere {
			n++
		}
	}
	for _, i := range left[:n] {
		e.general(int(i), from)
	}
}

func (e *Engine) general(i int, from pktio.Port) {
	frame := e.burst.Frames[i].Bytes()
	e.job = job{}
	e.job.index, e.job.port, e.job.frames, e.job.weight = i, from, 1, 1
	if e.watch != nil {
		e.watch.before(e, frame)
	}
	v := e.receive(frame)
	e.tally.count(v, &e.job, e.setup.lanes[e.job.match.Path].domain)
	if e.watch != nil {
		e.watch.after(e, v)
	}
}

// Tick does what no frame prompts: it expires fragments and, if speak is set, adds to b the
// questions that keep the gateways resolved. One engine of a relay should speak, every few milliseconds.
func (e *Engine) Tick(b *pktio.Burst, now time.Duration, speak bool) {
	e.burst, e.now, e.job = b, now, job{index: len(b.Frames)}
	e.fragments.Expire(now)
	e.shedding.review(now)
	if speak {
		e.askGateways()
	}
}

// Unsent takes back this many frames that were counted as forwarded, but found no room to leave.
func (e *Engine) Unsent(frames int) {
	e.tally.forwarded -= uint64(frames)
	e.tally.drop(verdict.TxFull, 0, frames)
}

// idStep is odd, so it visits every value of the low 16 bits, which is all that IPv4 keeps, before
// it repeats one.
const idStep = 0x1e3779b1

// nextID returns an IP identification.
func (e *Engine) nextID() uint32 {
	e.id += idStep
	return e.id
}

// hash spreads an address over the top bits of a word.
func hash(a rules.Addr) uint64 {
	h := a.Hi ^ a.Lo*0xff51afd7ed558ccd
	return (h ^ h>>32) * 0x9e3779b97f4a7c15
}

// ownerOf returns a hash of the subscriber at a, who can choose the bits after its /56.
func ownerOf(a rules.Addr) uint64 {
	if !a.Is4() {
		a = rules.Addr{Hi: a.Hi >> 8}
	}
	return hash(a)
}

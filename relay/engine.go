// Package relay is the packet path of every mode: a burst of frames in, frames and verdicts out.
// It has no goroutine, clock or I/O of its own, so a capture and a live port get the same results.
//
// This package is only the face. A burst goes first to internal/fast, whose short loops take the
// common packets, and what they leave goes to internal/border, which takes any. The subscriber's end
// is internal/ce.
package relay

import (
	"slices"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/border"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fast"
	"softwired/relay/internal/handoff"
	"softwired/relay/internal/header"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/recorder"
	"softwired/relay/internal/sampling"
	"softwired/relay/internal/trace"
	"softwired/relay/internal/verdict"
)

// An Engine is the state of one worker. It is not safe for concurrent use, and it allocates
// nothing for a packet.
type Engine struct {
	_ [64]byte // keeps another worker's writes off this one's cache lines

	setup    *Setup
	fast     *fast.Path
	general  *border.Router
	counters count.Counters
	policy   policy.Enforcer
	meter    meter.Meter
	samplers []*Sampler
	tallies  []*Tally
	recorder *recorder.Recorder
	ids      header.IDs
	tracer   trace.Tracer
	see      [MaxWatches]func(*Event)
	report   [MaxWatches]func(*trace.Event) // each calls its see; made once, so that Watch does not allocate

	recent            sampling.Recent
	now, filtersSince time.Duration

	_ [64]byte
}

// New returns an engine. The seed varies its hashes and IP identifications; live relays should
// make it random.
func New(s *Setup, seed uint64) *Engine { return NewSmall(s, seed, MaxDatagrams) }

// NewSmall is New with room for the fragments of only so many datagrams, and for as few records of drops. That room is
// most of an engine's memory.
func NewSmall(s *Setup, seed uint64, datagrams int) *Engine {
	e := &Engine{ids: header.IDs(seed), tallies: make([]*Tally, 0, MaxTallies), recorder: recorder.New(datagrams, seed)}
	e.general = border.New(&e.counters, &e.policy, &e.meter, &e.ids, &e.tracer, e.recorder, seed, datagrams)
	e.fast = fast.New(&e.counters, &e.policy, &e.meter, &e.ids, &e.tracer, e.recorder,
		e.general.Fragments(), e.general.KeepEarly)
	for i := range e.report {
		e.report[i] = func(event *trace.Event) { e.see[i]((*Event)(event)) }
	}
	e.Use(s)
	return e
}

// Use makes s the setup from the next burst on. Counters and held fragments carry over.
func (e *Engine) Use(s *Setup) {
	if s == e.setup {
		return
	}
	if moved := e.counters.UseNames(s.fib.AccountNames); moved != nil {
		e.general.Fragments().Renumber(moved)
	}
	if e.setup != nil && !s.hasFiltersOf(e.setup) {
		e.filtersSince = e.now
	}
	e.setup = s
	e.policy.Use(s.fib.Policy)
	e.meter.Use(s.fib.Meter)
	e.fast.Use(s.fib)
	e.general.Use(s.fib)
}

// Process decides each frame of b, which came on one of b.Links. now is the time since any fixed moment.
// If b.Workers is set, it leaves alone the fragments that another worker is to have, and gives each its Worker.
func (e *Engine) Process(b *pktio.Burst, now time.Duration) {
	links := b.Links
	fragments := e.general.Fragments()
	e.now = now
	e.recorder.Begin(now)
	fragments.Expire(now)
	e.meter.Begin(now)
	if e.recent.IsDue(now) {
		e.recent.Keep(b, now)
	}
	for _, s := range e.samplers {
		sampling.Pick(s, b, &e.counters)
	}
	if len(e.tallies) > 0 && links&e.setup.LinksOf(pktio.Access) != 0 {
		sampling.TallyBefore(e.tallies, b, &e.counters.Outcomes)
	}
	left := e.fast.Forward(b, links, now)
	if b.Workers > 0 {
		left = handoff.Filter(b, left)
	}
	e.counters.Received += uint64(len(b.Frames) - b.HandOffs)
	if len(left) > 0 {
		fastExtras := len(b.Extras)
		e.general.Process(b, left, links, now)
		if fastExtras > 0 && len(b.Extras) > fastExtras {
			slices.SortStableFunc(b.Extras, func(x, y pktio.Extra) int { return int(x.Before) - int(y.Before) })
		}
	}
	fragments.Flush()
	for _, s := range e.samplers {
		sampling.Report(s, b, links, e.setup.fib, &e.counters)
	}
	if len(e.tallies) > 0 {
		sampling.TallyAfter(e.tallies, b, &e.counters.Outcomes)
	}
}

// Tick does what no frame prompts: it expires fragments and, if solicit is set, adds to b the
// ARP requests and neighbour solicitations that keep the gateways resolved. Set it for one engine of a relay, and
// call that one every few milliseconds.
func (e *Engine) Tick(b *pktio.Burst, now time.Duration, solicit bool) {
	e.recorder.Begin(now)
	e.general.Tick(b, now, solicit)
}

// Unsent takes back this many frames that were counted as forwarded, but found no room to leave.
func (e *Engine) Unsent(frames int) {
	e.counters.Forwarded -= uint64(frames)
	e.counters.Drop(verdict.TxFull, 0, frames)
}

// NotHandedOff counts as dropped this many frames that were given a Worker, but found its ring full.
func (e *Engine) NotHandedOff(frames int) {
	e.counters.Received += uint64(frames)
	e.counters.Drop(verdict.HandOffFull, 0, frames)
}

// Overloaded tells the engine that frames come faster than it takes them. For a while it then
// drops some of the fragments that are ahead of their first, starting with the senders that have the most.
func (e *Engine) Overloaded(now time.Duration) { e.general.Overloaded(now) }

// A PuntedPacket is a packet that is punted from a link to the control plane, such as BGP or DHCP, or is injected
// the other way.
type PuntedPacket struct {
	Neighbor  [6]byte // the MAC that it came from, or goes to
	EtherType uint16
	Packet    []byte
	Domain    string // of a DHCP request; empty if the packet is the host's
	Link      int    // its number
}

// Divert has the engine call take with each packet for the control plane. take must copy what it
// keeps, must not block, and reports whether it had room.
func (e *Engine) Divert(take func(PuntedPacket) bool) {
	e.general.SetPunt(nil)
	if take != nil {
		e.general.SetPunt(func(p border.PuntedPacket) bool { return take(PuntedPacket(p)) })
	}
}

// Inject adds to b a packet that the control plane sends.
func (e *Engine) Inject(b *pktio.Burst, p PuntedPacket) {
	on := &e.setup.fib.Links.All[p.Link-1]
	on.Emit(b, header.ReadMAC(p.Neighbor[:]), p.EtherType, p.Packet, len(b.Frames))
}

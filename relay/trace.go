package relay

import (
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/sampling"
	"softwired/relay/internal/trace"
)

// A Filter picks the frames that pass all its tests. The zero Filter picks every frame.
type Filter struct {
	Prefix  netip.Prefix // holds an address of the packet, before or after the relay
	Port    int          // is either port; 0 for any
	Verdict string       // "forwarded", "consumed", "held", "dropped" or one of DropReasons
}

// An Event is what became of one frame. Its slices are good only until the watcher returns.
type Event struct {
	From    pktio.Port
	Frame   []byte
	Verdict string
	Dropped bool
	Domain  string // empty if the frame belongs to none
	Rule    int    // from 1; 0 if no rule was used
	Sent    pktio.Burst
	Filter  string // the name of the PacketFilter that matched, if one did

	Packet, Carried Ends // of the frame's packet, and of the one in its tunnel; zero if there is none
}

// Ends are the addresses of a packet, and the ports of its flow or rules.NoPort.
type Ends = trace.Ends

// EndsOf returns those of a flow.
func EndsOf(f *Flow) Ends { return trace.EndsOf(f) }

// MaxWatches is how many watches an engine can have at once.
const MaxWatches = trace.MaxWatches

// Watch has the engine call see for each frame that f picks, until it is called with nil. Only those frames leave
// the fast path for it. Each watch has a number below MaxWatches.
func (e *Engine) Watch(number int, f Filter, see func(*Event)) {
	e.see[number] = see
	if see == nil {
		e.tracer.Set(number, trace.Filter{}, nil)
		return
	}
	e.tracer.Set(number, trace.Filter(f), e.report[number])
}

type (
	// A Sample is one frame that was picked at random.
	Sample = sampling.Sample
	// A Sampler picks them, for one engine.
	Sampler = sampling.Sampler
	// A RecentFrame is the start of a frame that came lately.
	RecentFrame = sampling.RecentFrame
)

// MaxRecentFrames is how many an engine keeps.
const MaxRecentFrames = sampling.MaxRecent

// RecentFrames returns a sample of the latest frames, which is good until the next burst.
func (e *Engine) RecentFrames() []RecentFrame { return e.recent.Frames() }

// NewSampler returns one that calls see for one frame in every so many. see must copy what it keeps.
func NewSampler(every int, seed uint64, see func(*Sample)) *Sampler {
	return sampling.New(every, seed, see)
}

// A Tally counts all the packets of one subscriber, for one engine.
type Tally = sampling.Tally

// MaxTallies is how many an engine can have at once.
const MaxTallies = 32

// NewTally returns one for the subscriber that has a prefix on the access network.
func NewTally(subscriber netip.Prefix) *Tally { return sampling.NewTally(subscriber) }

// Tally starts one, or stops it. No frame leaves the fast path for it.
func (e *Engine) Tally(t *Tally, on bool) {
	e.tallies = slices.DeleteFunc(e.tallies, func(other *Tally) bool { return other == t })
	if on {
		e.tallies = append(e.tallies, t)
	}
}

// Sample starts a sampler, or stops it. No frame leaves the fast path for it.
func (e *Engine) Sample(s *Sampler, on bool) {
	e.samplers = slices.DeleteFunc(e.samplers, func(other *Sampler) bool { return other == s })
	if on {
		e.samplers = append(e.samplers, s)
	}
}

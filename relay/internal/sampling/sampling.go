// Package sampling picks frames at random, and reports whose they were. It leaves the packet path alone: it
// copies a frame's start before the burst is processed, and reads the outcome after.
package sampling

import (
	"math/rand/v2"
	"net/netip"
	"sync/atomic"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// HeaderLen is how much of a frame a sample keeps.
const HeaderLen = 128

// A Sample is one frame that came.
type Sample struct {
	Every            int // one frame in so many was being picked
	InLink, OutLink  int // the latter is 0 unless the frame left as it was rewritten
	Dropped          bool
	Sender, Receiver netip.Prefix // the subscribers, on the access network, if it has any

	// The frame as it left if it went to the internet, and otherwise as it came.
	Length int
	Header [HeaderLen]byte

	index int
}

// A Sampler is one worker's part in some sampling.
type Sampler struct {
	every  atomic.Int64
	see    func(*Sample)
	random *rand.Rand
	skip   int
	picked []Sample

	packet, quote header.Packet
}

// New returns a sampler that calls see for one frame in every so many, on average.
func New(every int, seed uint64, see func(*Sample)) *Sampler {
	s := &Sampler{see: see, random: rand.New(rand.NewPCG(seed, 0)), picked: make([]Sample, 0, pktio.MaxBurst)}
	s.SetRate(every)
	s.skip = s.random.IntN(every)
	return s
}

// SetRate changes that number. It is safe to call while the worker runs.
func (s *Sampler) SetRate(every int) { s.every.Store(int64(every)) }

// Pick comes before a burst is processed.
func Pick(s *Sampler, b *pktio.Burst, counters *count.Counters) {
	s.picked = s.picked[:0]
	for s.skip < len(b.Frames) {
		every := int(s.every.Load())
		s.picked = append(s.picked, Sample{Every: every, index: s.skip})
		s.picked[len(s.picked)-1].keep(b.Frames[s.skip].Bytes())
		counters.Outcomes[s.skip] = verdict.Forwarded
		s.skip += 1 + s.random.IntN(2*every-1)
	}
	s.skip -= len(b.Frames)
}

func (s *Sample) keep(frame []byte) {
	s.Length = len(frame)
	copy(s.Header[:], frame)
}

// Report comes after it.
func Report(s *Sampler, b *pktio.Burst, links pktio.LinkSet, t *fib.FIB, counters *count.Counters) {
	for i := range s.picked {
		sample := &s.picked[i]
		f := &b.Frames[sample.index]
		if f.Worker != 0 {
			continue // it has its chance of being picked there
		}
		v := counters.Outcomes[sample.index]
		sample.InLink = int(t.Links.First(links).Number)
		sample.Dropped = v.IsDrop()
		if frame := header.Ethernet(sample.Header[:min(sample.Length, HeaderLen)]); s.parse(frame) {
			on, _ := t.Links.Match(links, frame)
			s.identify(sample, t, on.Carries)
			sample.InLink = int(on.Number)
		}
		if v == verdict.Forwarded && f.Out != pktio.Nowhere {
			sample.OutLink = int(f.Link)
			if f.Out == pktio.Internet {
				sample.keep(f.Bytes())
			} else if s.parse(f.Bytes()) {
				sample.Receiver = subscriberAt(t, s.packet.Dst)
			}
		}
		s.see(sample)
	}
}

func (s *Sampler) parse(frame header.Ethernet) bool {
	return s.packet.ParseQuote(frame.Packet()) == verdict.OK
}

// identify names the subscriber of the packet that came, on a link that carries these sides.
func (s *Sampler) identify(sample *Sample, t *fib.FIB, side pktio.Port) {
	p := &s.packet
	if side == pktio.Internet|pktio.Access {
		side = t.SideOf(p.Dst)
	}
	if side == pktio.Access {
		if !p.Src.Martian() && !p.Dst.Martian() && !t.Links.Owns(p.Dst) {
			sample.Sender = subscriberAt(t, p.Src)
		}
		return
	}
	_, port, _ := p.FlowPorts(&s.quote)
	if m := t.Rules.Find(p.Dst, port); m.Miss == rules.Found {
		sample.Receiver = t.Rules.SubscriberPrefix(m)
	}
}

// subscriberAt returns the prefix that a rule gives around a, or with no rule, a itself, as a binding has it.
func subscriberAt(t *fib.FIB, a rules.Addr) netip.Prefix {
	m := t.Rules.Sender(a)
	m.Miss = rules.Found
	return t.Rules.SubscriberPrefix(m)
}

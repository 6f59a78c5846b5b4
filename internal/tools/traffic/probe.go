package traffic

import (
	"iter"
	"time"

	"softwired/pktio"
	"softwired/relay"
)

// A Probe is an engine of its own, which takes one frame at a time and is on no wire.
type Probe struct {
	*relay.Engine
	setup  *relay.Setup
	burst  pktio.Burst
	buffer []byte
	now    time.Duration
}

// NewProbe returns a probe of a setup.
func NewProbe(setup *relay.Setup) *Probe { return &Probe{Engine: relay.New(setup, 0), setup: setup} }

// Send takes a frame from one side, and returns what leaves. That is good until the next call.
func (p *Probe) Send(from pktio.Port, frame []byte) iter.Seq2[pktio.Port, []byte] {
	p.now += time.Millisecond
	p.burst.Reset()
	p.buffer = p.burst.Load(p.buffer, frame)
	p.burst.Links = p.setup.LinksOf(from)
	p.Process(&p.burst, p.now)
	return p.burst.Outgoing
}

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
	Pause time.Duration // between two frames

	setup  *relay.Setup
	burst  pktio.Burst
	buffer []byte
	now    time.Duration
}

// NewProbe returns a probe of a setup.
func NewProbe(setup *relay.Setup) *Probe {
	const datagrams = 512
	return &Probe{Engine: relay.NewSmall(setup, 0, datagrams), Pause: time.Millisecond, setup: setup}
}

// LinksOf returns the links that carry a side.
func (p *Probe) LinksOf(side pktio.Port) pktio.LinkSet { return p.setup.LinksOf(side) }

// Use makes s the setup from now on.
func (p *Probe) Use(s *relay.Setup) {
	p.setup = s
	p.Engine.Use(s)
}

// Send takes a frame from one side, and returns what leaves. That is good until the next call.
func (p *Probe) Send(from pktio.Port, frame []byte) iter.Seq2[pktio.Port, []byte] {
	return p.SendOn(p.LinksOf(from), frame)
}

// SendOn is Send for a frame that comes on one of some links.
func (p *Probe) SendOn(links pktio.LinkSet, frame []byte) iter.Seq2[pktio.Port, []byte] {
	p.now += p.Pause
	p.burst.Reset()
	p.buffer = p.burst.Load(p.buffer, frame)
	p.burst.Links = links
	p.Process(&p.burst, p.now)
	return p.burst.Outgoing
}

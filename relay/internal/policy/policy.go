// Package policy is the operator's say over traffic: filters, blocked subscribers, and allowances.
package policy

import (
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/rules"
)

// An Action is what a filter does with a packet.
type Action uint8

// The actions.
const (
	Accept Action = iota
	Drop
	Police
)

// A Filter picks the packets that pass all its tests. An empty list is no test.
type Filter struct {
	Name                          string
	Side                          pktio.Port // from which they come; Nowhere for either
	Source, Destination           []netip.Prefix
	Protocols                     []uint8
	SourcePorts, DestinationPorts [][2]uint16 // the first and last of each range
	Action                        Action
	PacketsPerSecond              int // of a Police, for all workers together
}

// A Flow is a packet as the internet sees it.
type Flow struct {
	Src, Dst         rules.Addr
	Proto            uint8
	SrcPort, DstPort int // or rules.NoPort
}

// Label returns a flow label (RFC 6438). It is never 0, and every relay gives the same. All fragments of
// a datagram must have one label, so theirs leaves out the ports.
func (f *Flow) Label(isFragment bool) uint32 {
	ports := uint32(0)
	if header.HasPorts(f.Proto) && !isFragment {
		ports = uint32(f.SrcPort)<<16 | uint32(uint16(f.DstPort))
	}
	return Label(f.Src, f.Dst, f.Proto, ports)
}

// Label is Flow.Label, with both ports in one word, or 0 if they do not count.
func Label(src, dst rules.Addr, proto uint8, ports uint32) uint32 {
	const a, b, c = 0xa0761d6478bd642f, 0xe7037ed1a0b428db, 0x8ebc6af09c88c6e3 // wyhash's
	addresses := limit.Mix(src.Lo^dst.Hi^a, dst.Lo^src.Hi^b)
	rest := uint64(ports)<<16 | uint64(proto)
	return max(uint32(limit.Mix(addresses^c, rest^a)>>44), 1)
}

// A Compiled is ready for any number of workers to share.
type Compiled struct {
	Filters []Filter
	Sides   [pktio.Access + 1]*Set // nil if no filter is for that side
	Blocks  *Blocks                // nil if there are none
	Rates   Rates
	Limits  Limits

	budgets []limit.Common // for each filter
}

// New returns a policy that blocks nobody.
func New(filters []Filter, limits Limits) *Compiled {
	p := &Compiled{
		Filters: slices.Clone(filters),
		Limits:  limits,
		Rates:   limits.rates(),
		budgets: make([]limit.Common, len(filters)),
	}
	for side := pktio.Internet; side <= pktio.Access; side++ {
		p.Sides[side] = newSet(filters, side)
	}
	for i, f := range filters {
		p.budgets[i].Set(f.PacketsPerSecond)
	}
	return p
}

// AppliesTo reports whether packets from a side must be looked at.
func (p *Compiled) AppliesTo(side pktio.Port) bool { return p.Blocks != nil || p.Sides[side] != nil }

// Counters are what one filter matched on one worker, and how much of that it dropped.
type Counters struct{ Packets, Bytes, Dropped uint64 }

// An Enforcer is one worker's part in a policy.
type Enforcer struct {
	*Compiled
	Counters []Counters // for each filter
	shares   []limit.Share
}

// Use changes the policy. Each filter's counters follow its name. Only new filters make it allocate.
func (e *Enforcer) Use(p *Compiled) {
	old := *e
	e.Compiled = p
	if old.Compiled != nil && unsafe.SliceData(old.Filters) == unsafe.SliceData(p.Filters) {
		return
	}
	const spare = 4 // so that the counters of two workers share no cache line
	e.Counters = make([]Counters, len(p.Filters), len(p.Filters)+spare)
	e.shares = make([]limit.Share, len(p.Filters), len(p.Filters)+spare)
	named := make(map[string]Counters, len(old.Counters))
	for i, c := range old.Counters {
		named[old.Filters[i].Name] = c
	}
	for i := range p.Filters {
		e.Counters[i] = named[p.Filters[i].Name]
	}
}

// Passes reports whether a filter lets one more packet through now.
func (e *Enforcer) Passes(filter int, now time.Duration) bool {
	action := e.Filters[filter].Action
	return action == Accept || action == Police && e.shares[filter].Allow(&e.budgets[filter], now)
}

// Foresee says what a filter will do with the next n packets that it matches now.
func (e *Enforcer) Foresee(filter, n int, now time.Duration) limit.Outlook {
	switch e.Filters[filter].Action {
	case Accept:
		return limit.AllPass
	case Police:
		return e.shares[filter].Foresee(&e.budgets[filter], n, now)
	}
	return limit.NonePass
}

// Spend takes packets that Foresee let through out of their filter's rate, if that has one.
func (e *Enforcer) Spend(filter, n int, now time.Duration) {
	if e.Filters[filter].Action == Police {
		e.shares[filter].Spend(&e.budgets[filter], n, now)
	}
}

// Count counts frames that a filter matched, and that had this many bytes.
func (e *Enforcer) Count(filter, frames, bytes int, passed bool) {
	c := &e.Counters[filter]
	c.Packets, c.Bytes = c.Packets+uint64(frames), c.Bytes+uint64(bytes)
	if !passed {
		c.Dropped += uint64(frames)
	}
}

// Package snapshot gives the workers, and whoever else reads, what the relay runs. A snapshot never changes, and so
// holds up no writer. Every change of the config, the bindings or the overrides ends in a new one.
package snapshot

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"

	"softwired/internal/config"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A State is all that a relay runs at one moment, but for its table. It never changes, and may be kept.
type State struct {
	Generation uint64
	Config     *config.Config // without its Table
	Links      []config.Link  // the config's, with their devices' MACs filled in

	// Outline is how the config maps and filters. Its Fingerprint is empty while the relay waits for a config.
	Outline     config.Outline
	Fingerprint string
	// Routes are the prefixes to announce on each side. Only a relay with a host interface has any.
	Routes [pktio.Access + 1][]netip.Prefix
	// Setup is what the workers use. Only its links and gateways are for others to look at.
	Setup *relay.Setup

	policy relay.Policy
}

// NewState returns that of a config. macOf returns the address that a link has if the config gives it none.
func NewState(c *config.Config, macOf func(*config.Link) [6]byte) State {
	s := State{Config: new(*c), policy: relay.NewPolicy(c.Filters, c.Limits)}
	s.Outline = c.Outline()
	if !s.IsWaiting() {
		s.Fingerprint = s.Outline.Fingerprint()
	}
	s.Config.Table = nil // it is about to be edited, and only a snapshot's table is safe to read
	for _, l := range c.Links {
		l.MAC = cmp.Or(l.MAC, macOf(&l))
		s.Links = append(s.Links, l)
	}
	if slices.ContainsFunc(c.Links, func(l config.Link) bool { return l.Hosted }) {
		s.Routes[pktio.Internet], s.Routes[pktio.Access] = c.Table.Prefixes()
	}
	return s
}

// IsWaiting reports whether the relay shares its fleet's config, and has not had one yet.
func (s *State) IsWaiting() bool { return s.Config.SharesConfig && s.Config.Shared == nil }

// A Snapshot is a State and its table. Changes of bindings reuse the memory of old tables, so the
// table may be read only within Publisher.Read.
type Snapshot struct {
	State
	Table *rules.Table

	readers int
}

// A Publisher has the current snapshot. It is safe for concurrent use.
type Publisher struct {
	// Use gives the workers a setup, and reports whether all have stopped using earlier ones.
	Use func(*relay.Setup) (all bool)

	publishing sync.Mutex // held from copying the current snapshot until the workers have the next
	blocked    []netip.Prefix
	rates      *relay.SubscriberRates

	reading sync.Mutex // guards the two fields below, and each snapshot's readers
	current *Snapshot
	earlier []*Snapshot // the replaced ones that still have readers, oldest first
}

// State returns the current state, or nil before the first commit.
func (p *Publisher) State() *State {
	p.reading.Lock()
	defer p.reading.Unlock()
	if p.current == nil {
		return nil
	}
	return &p.current.State
}

// Read calls f with the current snapshot. It stays as it is until f returns, and f holds up no change.
func (p *Publisher) Read(f func(*Snapshot)) {
	s := p.Acquire()
	defer p.Release(s)
	f(s)
}

// ReadTable calls f with the table of the current snapshot.
func (p *Publisher) ReadTable(f func(*rules.Table)) { p.Read(func(s *Snapshot) { f(s.Table) }) }

// Acquire returns the current snapshot, which stays as it is until Release.
func (p *Publisher) Acquire() *Snapshot {
	p.reading.Lock()
	defer p.reading.Unlock()
	p.current.readers++
	return p.current
}

// Release ends what Acquire began.
func (p *Publisher) Release(s *Snapshot) {
	p.reading.Lock()
	defer p.reading.Unlock()
	s.readers--
	if s.readers == 0 {
		p.earlier = slices.DeleteFunc(p.earlier, func(other *Snapshot) bool { return other == s })
	}
}

// PublishConfig puts a new config to use, and returns its generation.
func (p *Publisher) PublishConfig(state State, table *rules.Table) uint64 {
	p.publishing.Lock()
	defer p.publishing.Unlock()
	state.policy = state.policy.Blocking(p.blocked)
	p.publish(state, table)
	return p.current.Generation
}

// Block cuts off just these subscribers.
func (p *Publisher) Block(subscribers []netip.Prefix) {
	p.publishing.Lock()
	defer p.publishing.Unlock()
	p.blocked = subscribers
	if p.current != nil {
		state := p.current.State
		state.policy = state.policy.Blocking(subscribers)
		p.publish(state, p.current.Table)
	}
}

// Limit gives some subscribers new rates, or with 0, takes theirs away.
func (p *Publisher) Limit(changed map[netip.Prefix]uint64) {
	p.publishing.Lock()
	defer p.publishing.Unlock()
	p.rates = p.rates.With(changed)
	if p.current != nil {
		p.publish(p.current.State, p.current.Table)
	}
}

// PublishTable is how the binding service puts an edited table to use. See service.Publish.
func (p *Publisher) PublishTable(table *rules.Table) (oldestInUse *rules.Table) {
	p.publishing.Lock()
	defer p.publishing.Unlock()
	state := p.current.State
	if !p.publish(state, table) {
		return nil // a worker that is stuck may be in the middle of any earlier table
	}
	p.reading.Lock()
	defer p.reading.Unlock()
	for _, s := range p.earlier {
		if s.Config == state.Config { // the table of another config shares no memory with this one
			return s.Table
		}
	}
	return table
}

// publish makes a state and a table the current snapshot, and reports whether every worker has moved on to it.
// Hold p.publishing. That is also enough for reading p.current.
func (p *Publisher) publish(state State, table *rules.Table) (allMovedOn bool) {
	var before State
	if p.current != nil {
		before = p.current.State
	}
	state.Generation = before.Generation + 1
	state.policy = state.policy.Limiting(p.rates)
	state.Setup = state.NewSetup(table, before.Setup)

	p.reading.Lock()
	if p.current != nil && p.current.readers > 0 {
		p.earlier = append(p.earlier, p.current)
	}
	p.current = &Snapshot{State: state, Table: table}
	p.reading.Unlock()

	return p.Use(state.Setup)
}

// NewSetup works out a table for the links. What previous, if not nil, learned of their gateways is kept.
func (s *State) NewSetup(table *rules.Table, previous *relay.Setup) *relay.Setup {
	links := make([]relay.Link, len(s.Links))
	for i := range links {
		links[i] = s.Links[i].Link
	}
	return relay.NewSetup(table, links, previous).With(s.policy)
}

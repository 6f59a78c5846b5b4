package control

import (
	"net/netip"
	"slices"

	"softwired/internal/config"
	"softwired/internal/control/blocklist"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A State is all that a relay runs at one moment, but for its table. It never changes, and may be kept.
type State struct {
	Generation uint64
	Config     *config.Config // without its Table
	Links      []config.Link  // the config's, with their devices' MACs filled in
	Blocks     blocklist.List
	// Outline is how the config maps and filters. Its Fingerprint is empty while the relay waits for a config.
	Outline     config.Outline
	Fingerprint string
	// Routes are the prefixes to announce on each side. Only a relay with a host interface has any.
	Routes [pktio.Access + 1][]netip.Prefix
	// Setup is what the workers use. Only its links and gateways are for others to look at.
	Setup *relay.Setup

	policy  relay.Policy
	blocked int // how many of the Blocks the policy has
}

// A Snapshot is a State and its table. Changes of bindings reuse the memory of old tables, so the
// table may be read only within Owner.Read.
type Snapshot struct {
	State
	Table *rules.Table

	readers int
}

// State returns the current state, or nil before the first commit.
func (o *Owner) State() *State {
	o.reading.Lock()
	defer o.reading.Unlock()
	if o.current == nil {
		return nil
	}
	return &o.current.State
}

// Read calls f with the current snapshot. It stays as it is until f returns, and f holds up no change.
func (o *Owner) Read(f func(*Snapshot)) {
	s := o.acquire()
	defer o.release(s)
	f(s)
}

func (o *Owner) acquire() *Snapshot {
	o.reading.Lock()
	defer o.reading.Unlock()
	o.current.readers++
	return o.current
}

func (o *Owner) release(s *Snapshot) {
	o.reading.Lock()
	defer o.reading.Unlock()
	s.readers--
	if s.readers == 0 {
		o.earlier = slices.DeleteFunc(o.earlier, func(other *Snapshot) bool { return other == s })
	}
}

// publishTable is how the binding service puts an edited table to use. See service.Publish.
func (o *Owner) publishTable(table *rules.Table) (oldestInUse *rules.Table) {
	o.publishing.Lock()
	defer o.publishing.Unlock()
	state := o.current.State
	if !o.publish(state, table) {
		return nil // a worker that is stuck may be in the middle of any earlier table
	}
	o.reading.Lock()
	defer o.reading.Unlock()
	for _, s := range o.earlier {
		if s.Config == state.Config { // the table of another config shares no memory with this one
			return s.Table
		}
	}
	return table
}

// publish makes a state and a table the current snapshot, and reports whether every worker has moved on to it.
// Hold o.publishing. That is also enough for reading o.current.
func (o *Owner) publish(state State, table *rules.Table) (allMovedOn bool) {
	var before State
	if o.current != nil {
		before = o.current.State
	}
	state.Generation = before.Generation + 1
	state.policy = state.policy.Limiting(o.rates)
	state.Setup = state.newSetup(table, before.Setup)

	o.reading.Lock()
	if o.current != nil && o.current.readers > 0 {
		o.earlier = append(o.earlier, o.current)
	}
	o.current = &Snapshot{State: state, Table: table}
	o.reading.Unlock()

	return o.options.Workers.Use(state.Setup)
}

func (s *State) newSetup(table *rules.Table, previous *relay.Setup) *relay.Setup {
	links := make([]relay.Link, len(s.Links))
	for i := range links {
		links[i] = s.Links[i].Link
	}
	return relay.NewLinkedSetup(table, links, previous).With(s.policy)
}

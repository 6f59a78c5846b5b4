// Package change puts a new config to use. It is first prepared, which does all that can fail and changes nothing,
// and is then committed or aborted.
//
// Locks are taken in this order: Changer.reloading, Changer.changing, the bindings' own, and the publisher's.
package change

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/heap"
	"softwired/internal/control/snapshot"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/dhcp"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/internal/sys/wait"
	"softwired/internal/tools/plan"
	"softwired/relay"
	"softwired/rules"
)

// Devices are the relay's network devices.
type Devices interface {
	// MAC returns the address that a link has if the config gives it none.
	MAC(l *config.Link) [6]byte
	// Filter has each device pass up the VLANs and the multicast groups of its links, and no others.
	Filter(c *config.Config, setup *relay.Setup) error
}

// Options are what a Changer works with.
type Options struct {
	Snapshots *snapshot.Publisher
	Bindings  *service.Service
	DHCP      *dhcp.Relay
	Devices   Devices
	Store     *state.DB
	Clock     *clock.Watch
	Heap      *heap.Collector
	Log       *logging.Log

	Check     func(*config.Config) error // of what the relay's host has to open
	Reloading func() (done func())       // is told of each reload
	Committed func()
}

// A Changer is safe for concurrent use.
type Changer struct {
	Options

	reloads atomic.Pointer[api.Reloads]
	ready   atomic.Pointer[Change] // that TryShared has left
	trial   atomic.Pointer[trial]  // nil unless a reload waits to be confirmed
	trials  wait.Signal

	reloading sync.Mutex    // held from reading the file to the end, so that an older file never wins
	changing  chan struct{} // full from Prepare until Commit or Abort
	closed    chan struct{}
}

// New returns a changer, with any trial that a restart has interrupted.
func New(options Options) (*Changer, error) {
	ch := &Changer{Options: options, changing: make(chan struct{}, 1), closed: make(chan struct{})}
	ch.reloads.Store(&api.Reloads{})
	return ch, ch.resumeTrial()
}

// Stop waits for any change that is under way, and refuses all later ones.
func (ch *Changer) Stop() {
	close(ch.closed)
	ch.ForgetShared()
	ch.changing <- struct{}{}
}

// A Change is a config that is ready to be put to use. It must be committed or aborted, once, and no other
// can be prepared until then. Bindings, leases and blocks go on changing meanwhile.
type Change struct {
	// Effect is what it would do. Its Generation is that of the snapshot which it was compared with.
	Effect api.Reloaded

	changer  *Changer
	options  changeOptions
	state    snapshot.State
	bindings *service.Adoption
	dhcp     *dhcp.Settings
}

type changeOptions struct {
	mustTake   bool // run-time bindings that clash are left out
	skipEffect bool
	isShared   bool // only the fleet's part is new
}

var errStopping = errors.New("the relay is stopping")

// Prepare does all that it takes to run a config, short of changing anything. It takes over the config's table.
func (ch *Changer) Prepare(next *config.Config) (*Change, error) {
	return ch.prepare(next, changeOptions{})
}

func (ch *Changer) prepare(next *config.Config, options changeOptions) (*Change, error) {
	ch.ForgetShared()
	select {
	case ch.changing <- struct{}{}:
	case <-ch.closed:
		return nil, errStopping
	}
	c := &Change{changer: ch, options: options}
	if err := c.prepare(next); err != nil {
		c.Abort()
		return nil, err
	}
	return c, nil
}

func (c *Change) prepare(next *config.Config) error {
	ch := c.changer
	running := ch.Snapshots.State()
	if running != nil {
		if err := running.Config.NeedsRestart(next); err != nil {
			return err
		}
		if err := running.Config.CheckFiles(next); err != nil {
			return err
		}
	}
	if faults := next.Missing(); len(faults) > 0 {
		return fmt.Errorf("%s: %w", next.Path, faults[0])
	}
	if !c.options.isShared {
		if err := ch.Check(next); err != nil {
			return fmt.Errorf("%s: %w", next.Path, err)
		}
	}
	c.state = snapshot.NewState(next, ch.Devices.MAC)
	var err error
	if c.bindings, err = ch.Bindings.Prepare(next.Table, c.options.mustTake); err != nil {
		return fmt.Errorf("%s: %w", next.Path, err)
	}
	if c.dhcp, err = ch.DHCP.Prepare(next.Domains); err != nil {
		return fmt.Errorf("%s: %w", next.Path, err)
	}
	if running != nil && !c.options.skipEffect {
		c.describe()
	}
	return nil
}

// describe works out the Effect. That can take seconds, so it only takes its two tables while bindings stand still.
func (c *Change) describe() {
	var before *snapshot.Snapshot
	var after *rules.Table
	c.bindings.Inspect(func(table *rules.Table) {
		before = c.changer.Snapshots.Acquire()
		after = table
	})
	defer c.changer.Snapshots.Release(before)

	c.Effect = api.Reloaded{
		Generation: before.Generation,
		Changes:    before.Config.Changes(c.state.Config),
		Affected:   []api.Affected{},
	}
	if len(c.Effect.Changes) > 0 {
		c.Effect.Affected = c.addStrandedLeases(plan.Impact(before.Table, after), before.Config)
	}
	c.Effect.Warnings = append(plan.UselessFilters(c.state.Config.Filters, after), c.state.Config.Warnings...)
	for i, l := range c.state.Links {
		if l.VLAN != 0 && l.VLAN != before.Links[i].VLAN {
			c.Effect.Untried = append(c.Effect.Untried,
				fmt.Sprintf("%s: only its device can say whether it takes vlan %d", l.Place(), l.VLAN))
		}
	}
}

// addStrandedLeases adds the leases that would not be renewed. They stay in the table, so that shows nothing of it.
func (c *Change) addStrandedLeases(affected []api.Affected, before *config.Config) []api.Affected {
	for i := range c.state.Config.Domains {
		next := &c.state.Config.Domains[i]
		at := slices.IndexFunc(before.Domains, func(d rules.Domain) bool { return d.Name == next.Name })
		if at < 0 {
			continue
		}
		old := &before.Domains[at]
		if old.DHCP == next.DHCP && slices.Equal(old.IPv4Pools, next.IPv4Pools) {
			continue
		}
		stranded := uint64(0)
		// A store that cannot be read has already failed the change.
		_ = c.changer.Bindings.List(netip.PrefixFrom(netip.IPv4Unspecified(), 0), func(r *bindings.Record) error {
			isRenewed := r.Source == bindings.FromDHCP && r.Domain == next.Name && dhcp.Renews(old, &r.Binding)
			if isRenewed && !dhcp.Renews(next, &r.Binding) {
				stranded++
			}
			return nil
		})
		switch {
		case stranded > 0 && next.DHCP.On():
			affected = append(affected, api.Affected{Domain: next.Name, Change: stranded})
		case stranded > 0:
			affected = append(affected, api.Affected{Domain: next.Name, Lose: stranded})
		}
	}
	return affected
}

// Abort gives the change up.
func (c *Change) Abort() {
	if c.bindings != nil {
		c.bindings.Abort()
	}
	if c.dhcp != nil {
		c.dhcp.Abort()
	}
	<-c.changer.changing
}

// Commit puts the config to use, and returns its generation. It fails, and aborts the change, only if a
// binding that clashes was made since Prepare, or if a device refuses a filter.
func (c *Change) Commit() (generation uint64, err error) {
	ch := c.changer
	err = c.bindings.Commit(func(table *rules.Table) error {
		if err := c.filterDevices(table); err != nil {
			return err
		}
		c.dhcp.Commit()
		generation = ch.Snapshots.PublishConfig(c.state, table)

		return nil
	})
	if err != nil {
		c.Abort()
		return 0, fmt.Errorf("%s: %w", c.state.Config.Path, err)
	}
	<-ch.changing
	ch.Committed()
	return generation, nil
}

// filterDevices is the one step that cannot be tried without taking it. So it comes last, and is undone if it fails.
func (c *Change) filterDevices(table *rules.Table) error {
	ch := c.changer
	err := ch.Devices.Filter(c.state.Config, c.state.NewSetup(table, nil))
	running := ch.Snapshots.State()
	if err == nil || running == nil {
		return err
	}
	if errUndo := ch.Devices.Filter(running.Config, running.Setup); errUndo != nil {
		ch.Log.Error("a device did not take its old filters back; restart the relay", zap.Error(errUndo))
	}
	return err
}

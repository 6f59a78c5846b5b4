package control

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/bindings"
	"softwired/internal/bindings/dhcp"
	"softwired/internal/bindings/service"
	"softwired/internal/config"
	"softwired/internal/plan"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A Change is a config that is ready to be put to use. It must be committed or aborted, once, and no other
// can be prepared until then. Bindings, leases and blocks go on changing meanwhile.
type Change struct {
	// Effect is what it would do. Its Generation is that of the snapshot which it was compared with.
	Effect api.Reloaded

	owner    *Owner
	options  changeOptions
	state    State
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
func (o *Owner) Prepare(next *config.Config) (*Change, error) {
	return o.prepare(next, changeOptions{})
}

func (o *Owner) prepare(next *config.Config, options changeOptions) (*Change, error) {
	o.ForgetShared()
	select {
	case o.changing <- struct{}{}:
	case <-o.closed:
		return nil, errStopping
	}
	c := &Change{owner: o, options: options}
	if err := c.prepare(next); err != nil {
		c.Abort()
		return nil, err
	}
	return c, nil
}

func (c *Change) prepare(next *config.Config) error {
	o := c.owner
	running := o.State()
	if running != nil {
		if err := cmp.Or(running.Config.NeedsRestart(next), running.Config.CheckFiles(next)); err != nil {
			return err
		}
	}
	if faults := next.Missing(); len(faults) > 0 {
		return fmt.Errorf("%s: %w", next.Path, faults[0])
	}
	if o.options.Check != nil && !c.options.isShared {
		if err := o.options.Check(next); err != nil {
			return fmt.Errorf("%s: %w", next.Path, err)
		}
	}
	c.state = o.newState(next)
	var err error
	if c.bindings, err = o.bindings.Prepare(next.Table, c.options.mustTake); err != nil {
		return fmt.Errorf("%s: %w", next.Path, err)
	}
	if c.dhcp, err = o.dhcp.Prepare(next.Domains); err != nil {
		return fmt.Errorf("%s: %w", next.Path, err)
	}
	if running != nil && !c.options.skipEffect {
		c.describe()
	}
	return nil
}

func (o *Owner) newState(c *config.Config) State {
	s := State{Config: new(*c), policy: relay.NewPolicy(c.Filters, c.Limits)}
	s.Outline = c.Outline()
	if !s.IsWaiting() {
		s.Fingerprint = s.Outline.Fingerprint()
	}
	s.Config.Table = nil // it is about to be edited, and only a snapshot's table is safe to read
	for _, l := range c.Links {
		l.MAC = cmp.Or(l.MAC, o.options.Devices.MAC(&l))
		s.Links = append(s.Links, l)
	}
	if slices.ContainsFunc(c.Links, func(l config.Link) bool { return l.Hosted }) {
		s.Routes[pktio.Internet], s.Routes[pktio.Access] = c.Table.Prefixes()
	}
	return s
}

// describe works out the Effect. That can take seconds, so it only takes its two tables while bindings stand still.
func (c *Change) describe() {
	var before *Snapshot
	var after *rules.Table
	c.bindings.Inspect(func(table *rules.Table) {
		before = c.owner.acquire()
		after = table
	})
	defer c.owner.release(before)

	c.Effect = api.Reloaded{
		Generation: before.Generation,
		Changes:    before.Config.Changes(c.state.Config),
		Affected:   []plan.Affected{},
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
func (c *Change) addStrandedLeases(affected []plan.Affected, before *config.Config) []plan.Affected {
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
		_ = c.owner.bindings.List(netip.PrefixFrom(netip.IPv4Unspecified(), 0), func(r *bindings.Record) error {
			isRenewed := r.Source == bindings.FromDHCP && r.Domain == next.Name && dhcp.Renews(old, &r.Binding)
			if isRenewed && !dhcp.Renews(next, &r.Binding) {
				stranded++
			}
			return nil
		})
		switch {
		case stranded > 0 && next.DHCP.On():
			affected = append(affected, plan.Affected{Domain: next.Name, Change: stranded})
		case stranded > 0:
			affected = append(affected, plan.Affected{Domain: next.Name, Lose: stranded})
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
	<-c.owner.changing
}

// Commit puts the config to use, and returns its generation. It fails, and aborts the change, only if a
// binding that clashes was made since Prepare, or if a device refuses a filter.
func (c *Change) Commit() (generation uint64, err error) {
	o := c.owner
	err = c.bindings.Commit(func(table *rules.Table) error {
		o.publishing.Lock()
		defer o.publishing.Unlock()
		if err := c.filterDevices(table); err != nil {
			return err
		}
		c.dhcp.Commit()
		blocks := o.blocks
		if o.current != nil {
			blocks = o.current.Blocks
		}
		o.publish(c.state.withBlocks(blocks, o.clock.Earliest()), table)
		generation = o.current.Generation

		return nil
	})
	if err != nil {
		c.Abort()
		return 0, fmt.Errorf("%s: %w", c.state.Config.Path, err)
	}
	<-o.changing
	return generation, nil
}

// filterDevices is the one step that cannot be tried without taking it. So it comes last, and is undone if it fails.
func (c *Change) filterDevices(table *rules.Table) error {
	o := c.owner
	err := o.options.Devices.Filter(c.state.Config, c.state.newSetup(table, nil))
	if err == nil || o.current == nil {
		return err
	}
	if errUndo := o.options.Devices.Filter(o.current.Config, o.current.Setup); errUndo != nil {
		o.log.Error("a device did not take its old filters back; restart the relay", zap.Error(errUndo))
	}
	return err
}

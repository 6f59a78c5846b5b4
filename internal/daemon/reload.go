//go:build linux && cgo

package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/daemon/blocklist"
	"softwired/internal/mgmt"
	"softwired/internal/plan"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A generation is one table, and the config that it came from.
type generation struct {
	number uint64
	config *config.Config
	table  *rules.Table
	setup  *relay.Setup
	links  []config.Link // with their devices' MACs filled in
	routes [pktio.Access + 1][]netip.Prefix

	policy  relay.Policy
	blocks  blocklist.List
	blocked int // how many of those the policy has
}

// adopt puts a config to use, with the run-time bindings. It first shows their table to review, if that is not nil.
func (d *daemon) adopt(c *config.Config, review func(*rules.Table)) error {
	g, states := generation{config: c, policy: relay.NewPolicy(c.Filters, c.Limits)}, d.dpdk.States()
	for _, l := range c.Links {
		l.MAC = cmp.Or(l.MAC, states[d.deviceOf(&l)].MAC)
		g.links = append(g.links, l)
	}
	if slices.ContainsFunc(c.Links, func(l config.Link) bool { return l.Hosted }) {
		g.routes[pktio.Internet], g.routes[pktio.Access] = c.Table.Prefixes()
	}
	if err := d.filter(c, g.newSetup(c.Table, nil)); err != nil {
		return err
	}
	return d.bindings.Adopt(c.Table, func(table *rules.Table) error {
		if err := d.dhcp.Configure(table.Domains()); err != nil {
			return err
		}
		if review != nil {
			review(table)
		}
		c.Table, g.blocks = nil, d.current.Load().blocks // from here on the table is edited, and a generation has the one in use
		d.publish(g.enforcing(), table)
		return nil
	})
}

func (d *daemon) publishEdited(table *rules.Table) (settled bool) {
	return d.publish(*d.current.Load(), table)
}

// publish makes table the one in use, and reports whether every worker has it. Hold the binding service's lock.
func (d *daemon) publish(g generation, table *rules.Table) (settled bool) {
	previous := d.current.Load()
	g.number, g.table = previous.number+1, table
	g.setup = g.newSetup(table, previous.setup)
	d.setup.Store(g.setup)
	d.current.Store(&g)
	return d.everyWorker(func(_ int, e *relay.Engine) { e.Use(g.setup) }) == nil
}

func (g *generation) newSetup(table *rules.Table, previous *relay.Setup) *relay.Setup {
	links := make([]relay.Link, len(g.links))
	for i := range links {
		links[i] = g.links[i].Link
	}
	return relay.NewLinkedSetup(table, links, previous).With(g.policy)
}

// filter has each device pass up what its links need.
func (d *daemon) filter(c *config.Config, setup *relay.Setup) error {
	for i, device := range c.Devices() {
		var groups [][6]byte
		var place string
		for _, l := range c.Links {
			if device.Links.Has(l.Number) {
				groups, place = append(groups, setup.Groups(l.Number)...), l.Place()
			}
		}
		if err := d.dpdk.Filter(i, device.VLANs, groups); err != nil {
			return fmt.Errorf("%s: %w", place, err)
		}
	}
	return nil
}

// Reload reads the config again. If it is refused, nothing changes.
func (d *daemon) Reload() (mgmt.Reloaded, error) {
	d.working.Lock()
	defer d.working.Unlock()
	notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer notify(systemd.SdNotifyReady)

	defer d.collector.collect()
	result, err := d.reload(d.adopt)
	count := *d.reloads.Load()
	defer d.reloads.Store(&count)
	if err != nil {
		count.Failed, count.LastError = count.Failed+1, err.Error()
		d.log.Error("reload refused; the old table stays", zap.Error(err))
		return result, &mgmt.Error{Code: http.StatusUnprocessableEntity, Message: err.Error()}
	}
	count.Succeeded, count.LastError = count.Succeeded+1, ""
	d.announce()
	d.log.Info("reloaded", zap.Uint64("generation", result.Generation), zap.Strings("changes", result.Changes[:min(len(result.Changes), 20)]))
	return result, nil
}

// TryReload says what Reload would do.
func (d *daemon) TryReload() (mgmt.Reloaded, error) {
	d.working.Lock()
	defer d.working.Unlock()
	defer d.collector.collect()
	result, err := d.reload(func(c *config.Config, review func(*rules.Table)) error {
		enough := errors.New("it is only a trial")
		if err := d.bindings.Adopt(c.Table, func(t *rules.Table) error { review(t); return enough }); !errors.Is(err, enough) {
			return err
		}
		return nil
	})
	if err != nil {
		return result, mgmt.Errorf(http.StatusUnprocessableEntity, "%v", err)
	}
	return result, nil
}

func (d *daemon) reload(adopt func(*config.Config, func(*rules.Table)) error) (result mgmt.Reloaded, err error) {
	old := d.current.Load().config
	next, err := config.Load(old.Path)
	if err == nil {
		err = cmp.Or(old.NeedsRestart(next), old.CheckFiles(next))
	}
	if err != nil {
		return result, err
	}
	if faults := next.Missing(); len(faults) > 0 {
		return result, fmt.Errorf("%s: %w", next.Path, faults[0])
	}
	result.Changes, result.Affected = old.Changes(next), []plan.Affected{}
	if err := adopt(next, func(table *rules.Table) {
		if len(result.Changes) > 0 {
			result.Affected = plan.Impact(d.current.Load().table, table)
		}
	}); err != nil {
		return mgmt.Reloaded{}, fmt.Errorf("%s: %w", next.Path, err)
	}
	result.Generation = d.current.Load().number
	return result, nil
}

//go:build linux

package daemon

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"sync"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/mgmt"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A generation is one table, and the config that it came from.
type generation struct {
	number   uint64
	config   *config.Config
	table    *rules.Table
	setup    *relay.Setup
	ports    []config.Port // with their devices' MACs filled in
	prefixes func() (internet, access []netip.Prefix)
}

// publish makes table the one in use, from each worker's next burst on.
func (d *daemon) publish(c *config.Config, table *rules.Table) *generation {
	previous := cmp.Or(d.current.Load(), &generation{})
	g := &generation{number: previous.number + 1, config: c, table: table, ports: previous.ports, prefixes: previous.prefixes}
	if c != previous.config {
		g.ports, g.prefixes = nil, sync.OnceValues(c.Table.Prefixes)
		states := d.dpdk.States()
		for _, p := range c.Ports() {
			p.MAC = cmp.Or(p.MAC, deviceOf(p.ID, states).MAC)
			g.ports = append(g.ports, p)
		}
	}
	g.setup = relay.NewSetup(table, g.port(pktio.Internet).Port, g.port(pktio.Access).Port, previous.setup)
	d.setup.Store(g.setup)
	d.current.Store(g)
	return g
}

func (g *generation) port(id pktio.Port) *config.Port { return &g.ports[id-pktio.Internet] }

// Reload reads the config again. If it is refused, nothing changes.
func (d *daemon) Reload() (mgmt.Reloaded, error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer notify(systemd.SdNotifyReady)

	defer d.collector.collect()
	result, err := d.reload()
	count := *d.reloads.Load()
	defer d.reloads.Store(&count)
	if err != nil {
		count.Failed, count.LastError = count.Failed+1, err.Error()
		d.log.Error("reload refused; the old table stays", zap.Error(err))
		return result, &mgmt.Error{Code: http.StatusUnprocessableEntity, Message: err.Error()}
	}
	count.Succeeded, count.LastError = count.Succeeded+1, ""
	d.log.Info("reloaded", zap.Uint64("generation", result.Generation), zap.Strings("changes", result.Changes[:min(len(result.Changes), 20)]))
	return result, nil
}

func (d *daemon) reload() (mgmt.Reloaded, error) {
	old := d.current.Load().config
	next, err := config.Load(old.Path)
	if err == nil {
		err = old.NeedsRestart(next)
	}
	if err != nil {
		return mgmt.Reloaded{}, err
	}
	if faults := next.Missing(); len(faults) > 0 {
		return mgmt.Reloaded{}, fmt.Errorf("%s: %w", next.Path, faults[0])
	}
	g := d.publish(next, next.Table)
	d.settle()
	d.announce()
	return mgmt.Reloaded{Generation: g.number, Changes: old.Changes(next)}, nil
}

// settle waits until every worker has the newest table, and reports whether they all do.
func (d *daemon) settle() bool {
	return d.everyWorker(func(_ int, e *relay.Engine) { e.Use(d.setup.Load()) }) == nil
}

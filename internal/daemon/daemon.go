//go:build linux && cgo

// Package daemon wires a running relay together: DPDK, the control plane, the host's
// interfaces, the management sockets, signals and systemd.
package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"sync"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/control/change"
	"softwired/internal/control/monitor"
	"softwired/internal/fleet"
	"softwired/internal/mgmt/gateway"
	"softwired/internal/store/etcd"
	"softwired/internal/sys/logging"
	"softwired/internal/sys/wait"
	"softwired/internal/tools/plan"
	"softwired/rules"
)

// A daemon is the control.Host of its relay.
type daemon struct {
	log     *logging.Log
	etcd    *etcd.Conn // nil without a [cluster]
	relay   *control.Relay
	fleet   *fleet.Agent    // nil without a [cluster]
	gateway *gateway.Keeper // nil without an [api]
	devices devices
	host    host

	cleanups []func() // run last to first
}

// Run relays until ctx ends, and reloads for each value from hangup. If it cannot start, it logs nothing.
func Run(ctx context.Context, from change.Start, version string, log *logging.Log, hangup <-chan os.Signal) error {
	clearLowAddresses()
	d := &daemon{log: log}
	defer func() {
		for _, cleanup := range slices.Backward(d.cleanups) {
			cleanup()
		}
	}()
	if err := d.start(from, version); err != nil {
		return err
	}
	notify(systemd.SdNotifyReady)
	go d.reloadOnHangup(ctx, hangup) // nothing waits for it, since reading a file can take for ever
	<-ctx.Done()
	log.Info("stopping")
	notify(systemd.SdNotifyStopping)
	d.relay.Changes.Stop()
	return nil
}

func (d *daemon) reloadOnHangup(ctx context.Context, hangup <-chan os.Signal) {
	for {
		select {
		case <-hangup:
			_, _ = d.relay.Changes.Reload(api.How{By: "SIGHUP"}, 0) // it logs the outcome
		case <-ctx.Done():
			return
		}
	}
}

func notify(state string) { _, _ = systemd.SdNotify(false, state) } // without systemd nobody listens

// Reloading tells systemd.
func (*daemon) Reloading() (done func()) {
	notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	return func() { notify(systemd.SdNotifyReady) }
}

// Check checks the files of the remote API.
func (*daemon) Check(c *config.Config) error {
	if c.API.Listen == "" {
		return nil
	}
	return gateway.Check(&c.API)
}

// Faults returns those of the host's interfaces and of the gateway.
func (d *daemon) Faults() api.Faults {
	faults := slices.Clone(*cmp.Or(d.host.failures.Load(), &api.Faults{}))
	if d.gateway != nil {
		faults = faults.With(api.FaultAPI, d.gateway.Fault())
	}
	return faults
}

func (d *daemon) onExit(cleanup func()) { d.cleanups = append(d.cleanups, cleanup) }

// spawn runs f until the daemon stops, and waits for it then.
func (d *daemon) spawn(f func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	d.onExit(func() {
		cancel()
		running.Wait()
	})
}

func (d *daemon) start(from change.Start, version string) error {
	c := from.Config
	inConfig := func(err error) error { return fmt.Errorf("%s: %w", c.Path, err) }

	// The sockets come first, so that a second relay stops before it touches the first one's devices.
	socket, metrics, err := d.listen(c)
	if err != nil {
		return inConfig(err)
	}
	if err := d.openRelay(c, version); err != nil {
		return inConfig(err)
	}
	cores, notices, err := d.openDevices(c)
	if err != nil {
		return inConfig(err)
	}
	if err := d.relay.Changes.Start(from); err != nil {
		return err
	}
	c = d.relay.State().Config
	if err := d.openHost(); err != nil {
		return inConfig(err)
	}
	if err := d.startWorkers(c, cores); err != nil {
		return inConfig(err)
	}

	d.relay.ReadTable(func(t *rules.Table) { notices = append(notices, plan.UselessFilters(c.Filters, t)...) })
	for _, notice := range slices.Concat(notices, c.Warnings, []string{d.relay.Changes.Fault()}) {
		if notice != "" {
			d.log.Warn(notice)
		}
	}
	d.log.Info("relaying", zap.String("version", version), zap.String("config", c.Path),
		zap.Ints("lcores", cores[:d.relay.Workers.Len()]), zap.Int("domains", len(c.Domains)), zap.String("socket",
			c.Socket))
	d.relay.StartMonitor()
	if d.etcd != nil {
		if d.fleet, err = fleet.New(d.etcd, d.relay); err != nil {
			return inConfig(err)
		}
	}
	d.host.isReady.Store(true)
	d.spawn(d.relay.Run)
	if d.fleet != nil {
		d.spawn(d.fleet.Run)
	}
	d.spawn(d.takePackets)
	d.spawn(d.recoverDevices)
	d.spawn(d.watch)
	d.serveAll(socket, metrics)
	return nil
}

func (d *daemon) openRelay(c *config.Config, version string) (err error) {
	if len(c.Cluster.Etcd) > 0 {
		d.etcd, err = etcd.Open(etcd.Options{
			Etcd: c.Cluster.Etcd, Prefix: c.Cluster.Prefix,
			CAFile: c.Cluster.CAFile, CertFile: c.Cluster.CertFile, KeyFile: c.Cluster.KeyFile,
		})
		if err != nil {
			return err
		}
		d.onExit(d.etcd.Close)
	}
	d.relay, err = control.Open(c, control.Options{
		Devices: &d.devices, Host: d, Log: d.log, Etcd: d.etcd, Version: version,
	})
	if err == nil {
		d.onExit(d.relay.Close)
	}
	return err
}

func (d *daemon) startWorkers(c *config.Config, cores []int) (err error) {
	d.relay.Heap.TakeOver(func() { err = d.relay.Workers.Start(d.devices.Queues(), cores, c.IdleSleep, d.host.queues) })
	if err != nil {
		return fmt.Errorf("[dpdk]: %w", err)
	}
	return nil
}

// watch is the daemon's heartbeat. When ctx ends, it withdraws the routes.
func (d *daemon) watch(ctx context.Context) {
	watchdog, _ := systemd.SdWatchdogEnabled(false)
	wait.Every(ctx, monitor.CheckEvery, func() {
		if d.relay.Workers.Ping() == nil && watchdog > 0 {
			notify(systemd.SdNotifyWatchdog)
		}
		d.devices.FlushLog()
		d.announce(d.relay.Monitor.Check())
		d.relay.Heap.CollectIfIdle()
	})
	d.host.stopping.Store(true)
	d.Announce()
}

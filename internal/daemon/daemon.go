//go:build linux && cgo

// Package daemon wires a running relay together: DPDK, the workers, the owner of the config, the host's
// interfaces, the management sockets, signals and systemd.
package daemon

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/fleet"
	"softwired/internal/fleet/conn"
	"softwired/internal/logging"
	"softwired/internal/mgmt/gateway"
	"softwired/internal/monitor"
	"softwired/internal/plan"
	"softwired/internal/workers"
	"softwired/relay"
	"softwired/rules"
)

type daemon struct {
	log       *logging.Log
	etcd      *conn.Conn // nil without a [cluster]
	owner     *control.Owner
	monitor   *monitor.Monitor
	fleet     *fleet.Agent    // nil without a [cluster]
	gateway   *gateway.Keeper // nil without an [api]
	workers   workers.Pool
	devices   devices
	host      host
	collector collector

	cleanups []func() // run last to first
}

// Run relays until ctx ends, and reloads for each value from hangup. If it cannot start, it logs nothing.
func Run(ctx context.Context, c *config.Config, version string, log *logging.Log, hangup <-chan os.Signal) error {
	clearLowAddresses()
	d := &daemon{log: log}
	defer func() {
		for _, cleanup := range slices.Backward(d.cleanups) {
			cleanup()
		}
	}()
	if err := d.start(c, version); err != nil {
		return err
	}
	notify(systemd.SdNotifyReady)
	go d.reloadOnHangup(ctx, hangup) // nothing waits for it, since reading a file can take for ever
	<-ctx.Done()
	log.Info("stopping")
	notify(systemd.SdNotifyStopping)
	d.owner.Stop()
	return nil
}

func (d *daemon) reloadOnHangup(ctx context.Context, hangup <-chan os.Signal) {
	for {
		select {
		case <-hangup:
			_, _ = d.reload(0) // it logs the outcome, and the next check announces any new routes
		case <-ctx.Done():
			return
		}
	}
}

func notify(state string) { _, _ = systemd.SdNotify(false, state) } // without systemd nobody listens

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

func (d *daemon) start(c *config.Config, version string) error {
	started := time.Now()
	inConfig := func(err error) error { return fmt.Errorf("%s: %w", c.Path, err) }
	if faults := c.Missing(); len(faults) > 0 {
		return inConfig(faults[0])
	}
	// The sockets come first, so that a second relay stops before it touches the first one's devices.
	socket, metrics, err := d.listen(c)
	if err != nil {
		return inConfig(err)
	}
	if err := d.openOwner(c); err != nil {
		return inConfig(err)
	}
	cores, notices, err := d.openDevices(c)
	if err != nil {
		return inConfig(err)
	}
	if err := d.commitFirst(c); err != nil {
		return err
	}
	if err := d.openHost(); err != nil {
		return inConfig(err)
	}
	if err := d.startWorkers(c, cores); err != nil {
		return inConfig(err)
	}

	d.owner.ReadTable(func(t *rules.Table) { notices = append(notices, plan.UselessFilters(c.Filters, t)...) })
	for _, notice := range append(notices, c.Warnings...) {
		d.log.Warn(notice)
	}
	d.log.Info("relaying", zap.String("version", version), zap.String("config", c.Path),
		zap.Ints("lcores", cores[:d.workers.Len()]), zap.Int("domains", len(c.Domains)), zap.String("socket", c.Socket))
	watched := monitor.Options{
		Owner: d.owner, Workers: &d.workers, Devices: &d.devices, Log: d.log, Version: version, Started: started,
		Faults: d.faults,
	}
	if d.etcd != nil {
		d.fleet = fleet.New(d.etcd, d.owner, d, d.log)
		watched.Fleet = d.fleet
	}
	d.monitor = monitor.New(watched)
	d.spawn(d.owner.Run)
	if d.fleet != nil {
		d.spawn(d.fleet.Run)
	}
	d.spawn(d.takePackets)
	d.spawn(d.exportSFlow)
	d.spawn(d.countPorts)
	d.spawn(d.recoverDevices)
	d.spawn(d.watch)
	d.serveAll(socket, metrics)
	return nil
}

func (d *daemon) openOwner(c *config.Config) (err error) {
	if len(c.Cluster.Etcd) > 0 {
		if d.etcd, err = conn.Open(c.Cluster); err != nil {
			return err
		}
		d.onExit(d.etcd.Close)
	}
	d.owner, err = control.Open(c, control.Options{
		Etcd:    d.etcd,
		Check:   checkAPI,
		Devices: &d.devices,
		Workers: &d.workers,
		Send:    func(p relay.Parcel) { d.host.queues.Send(p) },
		Log:     d.log,
	})
	if err == nil {
		d.onExit(d.owner.Close)
	}
	return err
}

func (d *daemon) commitFirst(c *config.Config) error {
	change, err := d.owner.Prepare(c)
	if err != nil {
		return err
	}
	_, err = change.Commit()
	return err
}

func (d *daemon) startWorkers(c *config.Config, cores []int) (err error) {
	d.collector.collect()
	d.collector.countAsFixed(func() { err = d.workers.Start(d.devices.Queues(), cores, c.IdleSleep, d.host.queues) })
	if err != nil {
		return fmt.Errorf("[dpdk]: %w", err)
	}
	return nil
}

func (d *daemon) exportSFlow(ctx context.Context) {
	settings := func() config.SFlow { return d.owner.State().Config.SFlow }
	d.workers.ExportSFlow(ctx, settings, d.monitor.Started, d.log.Logger)
}

func (d *daemon) countPorts(ctx context.Context) {
	period := func() time.Duration { return d.owner.State().Config.PortUsagePeriod }
	d.workers.CountPortsRegularly(ctx, period, d.ReadTable)
}

// watch is the daemon's heartbeat. When ctx ends, it withdraws the routes.
func (d *daemon) watch(ctx context.Context) {
	watchdog, _ := systemd.SdWatchdogEnabled(false)
	tick := time.Tick(monitor.CheckEvery)
	for {
		select {
		case <-ctx.Done():
			d.host.stopping.Store(true)
			d.announce(d.Health())
			return
		case <-tick:
		}
		if d.workers.Ping() == nil && watchdog > 0 {
			notify(systemd.SdNotifyWatchdog)
		}
		d.devices.FlushLog()
		d.announce(d.monitor.Check())
		d.collector.collectIfIdle()
	}
}

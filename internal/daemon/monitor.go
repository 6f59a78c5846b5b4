//go:build linux && cgo

package daemon

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/daemon/health"
	"softwired/internal/mgmt"
	"softwired/lcore"
	"softwired/relay"
)

const (
	checkEvery  = 250 * time.Millisecond
	sampleEvery = time.Second
	// startingFor is how long links and gateways may take to come up before that is worth a warning.
	startingFor = 3 * time.Second
)

// A monitor is what the daemon remembers between its looks at itself.
type monitor struct {
	samples atomic.Pointer[[2]mgmt.Status] // the older first
	wiring  health.Wiring
	hints   atomic.Pointer[[]string] // from that
	logged  []string                 // the problems and warnings that were last reported
}

// Health says what, if anything, keeps the relay from forwarding.
func (d *daemon) Health() mgmt.Health { return d.health(d.ports()) }

func (d *daemon) health(ports []mgmt.Port) mgmt.Health {
	h := mgmt.Health{Draining: d.host.draining.Load()}
	h.Problems, h.Warnings = health.Links(d.current.Load().links, ports)
	for _, w := range d.workers {
		if w.stuck.Load() {
			h.Problems = append(h.Problems, fmt.Sprintf("the worker on lcore %d is stuck", w.core))
		}
	}
	if samples := d.monitor.samples.Load(); samples != nil {
		h.Warnings = append(append(h.Warnings, health.Traffic(&samples[0], &samples[1])...), *d.monitor.hints.Load()...)
	}
	if standing := d.bindings.Standing(); standing.Clustered && !standing.HasCopy {
		h.Problems = append(h.Problems, "it has never had the cluster's bindings, since it cannot follow etcd")
	}
	if fault := d.bindings.HistoryFault(); fault != "" {
		h.Warnings = append(h.Warnings, fault)
	}
	h.Healthy = len(h.Problems) == 0
	return h
}

// watchLinks mends devices that were reset, and steers traffic off those that are down.
func (d *daemon) watchLinks() mgmt.Health {
	d.dpdk.Recover(func() error { return d.everyWorker(func(int, *relay.Engine) {}) })
	d.dpdk.FlushLog()
	ports := d.ports()
	for i, p := range ports {
		d.current.Load().setup.SetUp(i+1, p.Up)
	}
	return d.health(ports)
}

func (d *daemon) startMonitor() {
	first := d.totals()
	d.monitor.hints.Store(new([]string))
	d.monitor.samples.Store(&[2]mgmt.Status{first, first})
	watchdog, _ := systemd.SdWatchdogEnabled(false)
	d.spawn(func(ctx context.Context) {
		tick := time.NewTicker(checkEvery)
		defer tick.Stop()
		for sampled := lcore.Now(); ; {
			select {
			case <-ctx.Done():
				d.host.draining.Store(true)
				d.announce()
				return
			case <-tick.C:
			}
			if polling := d.everyWorker(func(int, *relay.Engine) {}) == nil; polling && watchdog > 0 {
				notify(systemd.SdNotifyWatchdog)
			}
			if now := lcore.Now(); now-sampled > sampleEvery-checkEvery/2 {
				sampled = now
				d.monitor.samples.Store(&[2]mgmt.Status{d.monitor.samples.Load()[1], d.totals()})
				d.monitor.hints.Store(new(d.monitor.wiring.Look(&d.monitor.samples.Load()[1])))
			}
			h := d.watchLinks()
			d.report(&h)
			d.announceAs(&h)
			if d.working.TryLock() {
				d.collector.collect()
				d.working.Unlock()
			}
		}
	})
}

// report logs each problem and warning when it starts and when it ends.
func (d *daemon) report(h *mgmt.Health) {
	if time.Since(d.started) < startingFor {
		return
	}
	all := slices.Concat(h.Problems, h.Warnings)
	for i, problem := range all {
		switch {
		case slices.Contains(d.monitor.logged, problem):
		case i < len(h.Problems):
			d.log.Warn("unhealthy", zap.String("problem", problem))
		default:
			d.log.Warn("still forwarding", zap.String("problem", problem))
		}
	}
	for _, problem := range d.monitor.logged {
		if !slices.Contains(all, problem) {
			d.log.Info("recovered", zap.String("from", problem))
		}
	}
	d.monitor.logged = all
}

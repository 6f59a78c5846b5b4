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
	logged  []string                       // the problems that were last reported
}

// Health says what, if anything, keeps the relay from forwarding.
func (d *daemon) Health() mgmt.Health {
	problems := []string{}
	for _, p := range d.ports() {
		if !p.Up {
			problems = append(problems, fmt.Sprintf("the %s port's link is down", p.Name))
		}
		for _, g := range p.Gateways {
			if !g.Alive {
				problems = append(problems, fmt.Sprintf("the %s port's gateway %s does not answer", p.Name, g.Address))
			}
		}
	}
	for _, w := range d.workers {
		if w.stuck.Load() {
			problems = append(problems, fmt.Sprintf("the worker on lcore %d is stuck", w.core))
		}
	}
	return mgmt.Health{Healthy: len(problems) == 0, Draining: d.host.draining.Load(), Problems: problems}
}

func (d *daemon) startMonitor() {
	first := d.totals()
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
			}
			d.dpdk.FlushLog()
			d.report(d.Health().Problems)
			d.announce()
			if d.working.TryLock() {
				d.collector.collect()
				d.working.Unlock()
			}
		}
	})
}

// report logs each problem when it starts and when it ends.
func (d *daemon) report(problems []string) {
	if time.Since(d.started) < startingFor {
		return
	}
	for _, problem := range problems {
		if !slices.Contains(d.monitor.logged, problem) {
			d.log.Warn("unhealthy", zap.String("problem", problem))
		}
	}
	for _, problem := range d.monitor.logged {
		if !slices.Contains(problems, problem) {
			d.log.Info("recovered", zap.String("from", problem))
		}
	}
	d.monitor.logged = problems
}

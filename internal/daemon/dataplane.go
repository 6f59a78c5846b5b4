//go:build linux && cgo

package daemon

import (
	"errors"
	"fmt"
	"math/bits"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/lcore"
	"softwired/pktio/dpdk"
	"softwired/relay"
)

// A worker is a poll loop, and the last that was heard of it.
type worker struct {
	*lcore.Worker
	core    int
	stuck   atomic.Bool
	reading sync.Mutex
	stats   lcore.Stats
}

// deviceOf returns the index of a link's device.
func (d *daemon) deviceOf(l *config.Link) int {
	return slices.IndexFunc(d.dpdk.Devices, func(device dpdk.Device) bool { return device.Links.Has(l.Number) })
}

// openDevices starts DPDK, with every thread off the workers' cores. It returns those cores.
func (d *daemon) openDevices(c *config.Config) (cores []int, notices []string, err error) {
	all := lcore.Cores()
	if cores = c.Lcores; len(cores) == 0 {
		cores = all[len(all)-1:]
	}
	control := slices.DeleteFunc(slices.Clone(all), func(core int) bool { return slices.Contains(cores, core) })
	if len(control) == 0 {
		control = all
		notices = append(notices, "lcores leaves no core for the control plane, so it shares the workers'; expect pauses")
	}
	if lcore.Preempted {
		notices = append(notices, fmt.Sprintf("a build with %s for %s cannot keep Go from interrupting the workers, so they may lose frames "+
			"while the control cores are busy; leave two or more cores for the control plane, or build with Go 1.26 for amd64", runtime.Version(), runtime.GOARCH))
	}
	if err := lcore.Confine(control); err != nil {
		return nil, nil, fmt.Errorf("[dpdk]: %w; check lcores", err)
	}
	// One processor for each core. With more, control threads would queue on a core, and with them
	// the one that must wake a worker after a collection.
	runtime.GOMAXPROCS(len(cores) + min(len(control), 4))

	d.dpdk, err = dpdk.Open(dpdk.Options{
		Devices: c.Devices(), Workers: len(cores), ControlCores: control, EALArgs: c.EALArgs,
		Notice: func(text string) { notices = append(notices, text) },
		Debug:  func(line string) { d.log.Debug("DPDK", zap.String("says", line)) },
	})
	if fault := (*dpdk.DeviceError)(nil); errors.As(err, &fault) {
		l := c.Links[bits.TrailingZeros32(uint32(c.Devices()[fault.Device].Links))-1]
		return nil, nil, fmt.Errorf("%s: device %q: %w", l.Place(), l.Device(), err)
	} else if err != nil {
		return nil, nil, err
	}
	d.dpdk.Notice = func(text string) { d.log.Warn(text) }
	d.onExit(d.closeDevices)
	return cores, notices, nil
}

func (d *daemon) startWorkers(c *config.Config, cores []int) error {
	for i, queues := range d.dpdk.Queues() {
		options := lcore.Options{Core: cores[i], Queues: queues, Setup: &d.setup, IdleSleep: c.IdleSleep}
		if i == 0 {
			options.Speak = d.host.queues.Speak
		}
		var loop *lcore.Worker
		var err error
		d.collector.fix(func() { loop, err = lcore.Start(options) })
		if err == nil {
			d.workers = append(d.workers, &worker{Worker: loop, core: cores[i]})
			err = loop.Do(func(e *relay.Engine) { e.Divert(d.host.queues.Taker(i)) })
		}
		if err != nil {
			return fmt.Errorf("[dpdk]: %w", err)
		}
	}
	return nil
}

func (d *daemon) closeDevices() {
	for _, w := range d.workers {
		if err := w.Stop(); err != nil {
			d.log.Error("leaving the devices open", zap.Error(err))
			return
		}
	}
	if leaked := d.dpdk.Close(); len(d.workers) == len(d.dpdk.Queues()) && len(d.workers) > 0 {
		d.log.Info("stopped", zap.Int("mbufs_not_returned", leaked))
	}
}

// everyWorker has each worker call f, and returns the first failure.
func (d *daemon) everyWorker(f func(i int, e *relay.Engine)) (first error) {
	for i, w := range d.workers {
		err := w.Do(func(e *relay.Engine) { f(i, e) })
		if w.stuck.Store(err != nil); first == nil {
			first = err
		}
	}
	return first
}

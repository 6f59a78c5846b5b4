//go:build linux && cgo

package daemon

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/control/monitor"
	"softwired/internal/sys/wait"
	"softwired/internal/tools/hostcheck"
	"softwired/lcore"
	"softwired/pktio/dpdk"
	"softwired/relay"
)

// devices are DPDK's, as the control plane asks for them: by link.
type devices struct{ *dpdk.Runtime }

func (d *devices) Of(l *config.Link) int {
	return slices.IndexFunc(d.Devices, func(device dpdk.Device) bool { return device.Links.Has(l.Number) })
}

func (d *devices) MAC(l *config.Link) [6]byte { return d.States()[d.Of(l)].MAC }

func (d *devices) Filter(c *config.Config, setup *relay.Setup) error {
	for i, device := range hostcheck.Devices(c) {
		var groups [][6]byte
		var place string
		for _, l := range c.Links {
			if device.Links.Has(l.Number) {
				groups = append(groups, setup.Groups(l.Number)...)
				place = l.Place()
			}
		}
		if err := d.Runtime.Filter(i, device.VLANs, groups); err != nil {
			return fmt.Errorf("%s: %w", place, err)
		}
	}
	return nil
}

// splitCores returns the cores of the workers, and those of everything else.
func splitCores(lcores model.Cores) (workers, control []int, notices []string) {
	all := lcore.Cores()
	workers = lcores.Among(all)
	control = slices.DeleteFunc(slices.Clone(all), func(core int) bool { return slices.Contains(workers, core) })
	if len(control) == 0 {
		control = all
		notices = append(notices,
			"lcores leaves no core for the control plane, so it shares the workers'; expect pauses")
	}
	if lcore.Preempted {
		notices = append(notices, fmt.Sprintf(
			"a build with %s for %s cannot keep Go from interrupting the workers, so they may lose frames while the "+
				"control cores are busy; leave two or more cores for the control plane, "+
				"or build with Go 1.26 for amd64",
			runtime.Version(), runtime.GOARCH))
	}
	return workers, control, notices
}

// openDevices starts DPDK, with every thread off the workers' cores. It returns those cores.
func (d *daemon) openDevices(c *config.Config) (cores []int, notices []string, err error) {
	cores, control, notices := splitCores(c.Lcores)
	if err := lcore.Confine(control); err != nil {
		return nil, nil, fmt.Errorf("[dpdk]: %w; check lcores", err)
	}
	// One processor for each core. With more, control threads would queue on a core, and with them
	// the one that must wake a worker after a collection.
	runtime.GOMAXPROCS(len(cores) + min(len(control), 4))

	d.devices.Runtime, err = dpdk.Open(dpdk.Options{
		Devices:      hostcheck.Devices(c),
		Workers:      len(cores),
		ControlCores: control,
		EALArgs:      c.EALArgs,
		Notice:       func(text string) { notices = append(notices, text) },
		Debug:        func(line string) { d.log.Debug("DPDK", zap.String("says", line)) },
	})
	var fault *dpdk.DeviceError
	if errors.As(err, &fault) {
		links := hostcheck.Devices(c)[fault.Device].Links
		l := c.Links[slices.IndexFunc(c.Links, func(l config.Link) bool { return links.Has(l.Number) })]
		return nil, nil, fmt.Errorf("%s: device %q: %w", l.Place(), l.Device(), err)
	}
	if err != nil {
		return nil, nil, err
	}
	d.devices.Notice = func(text string) { d.log.Warn(text) }
	d.onExit(d.closeDevices)
	return cores, notices, nil
}

// recoverDevices repairs NICs until ctx ends. One that is slow to reset holds up neither the others nor the heartbeat.
func (d *daemon) recoverDevices(ctx context.Context) {
	var repairs sync.WaitGroup
	defer repairs.Wait()
	wait.Every(ctx, monitor.CheckEvery, func() { repairs.Go(func() { d.devices.Recover(d.relay.Workers.Ping) }) })
}

func (d *daemon) closeDevices() {
	if err := d.relay.Workers.Stop(); err != nil {
		d.log.Error("leaving the devices open", zap.Error(err))
		return
	}
	leaked := d.devices.Close()
	if d.host.isReady.Load() { // or else it never started
		d.log.Info("stopped", zap.Int("mbufs_not_returned", leaked))
	}
}

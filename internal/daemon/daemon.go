//go:build linux && cgo

// Package daemon is the running relay: it starts DPDK and the workers, and serves the control plane.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/bindings/dhcp"
	"softwired/internal/bindings/service"
	"softwired/internal/config"
	"softwired/internal/daemon/blocklist"
	"softwired/internal/logging"
	"softwired/internal/mgmt"
	"softwired/pktio/dpdk"
	"softwired/relay"
)

// A daemon implements mgmt.Relay.
type daemon struct {
	version  string
	log      *logging.Log
	started  time.Time
	dpdk     *dpdk.Runtime
	workers  []*worker
	host     host
	bindings *service.Service
	dhcp     *dhcp.Relay

	setup   atomic.Pointer[relay.Setup] // what the workers use
	current atomic.Pointer[generation]  // the same, for the control plane

	working          sync.Mutex // on a reload, an import or a collection
	tracing, topping sync.Mutex
	reloads          atomic.Pointer[mgmt.Reloads]
	monitor          monitor
	collector        collector

	cleanups []func() // run last to first
}

// Run relays until ctx ends, and reloads for each value from hangup. If it cannot start, it logs nothing.
func Run(ctx context.Context, c *config.Config, version string, log *logging.Log, hangup <-chan os.Signal) error {
	clearLowAddresses()
	d := &daemon{version: version, log: log, started: time.Now()}
	d.reloads.Store(&mgmt.Reloads{})
	defer func() {
		for _, cleanup := range slices.Backward(d.cleanups) {
			cleanup()
		}
	}()
	if err := d.start(c); err != nil {
		return fmt.Errorf("%s: %w", c.Path, err)
	}
	notify(systemd.SdNotifyReady)
	for {
		select {
		case <-hangup:
			_, _ = d.Reload() // it logs the outcome
		case <-ctx.Done():
			log.Info("stopping")
			notify(systemd.SdNotifyStopping)
			return nil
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

func (d *daemon) start(c *config.Config) error {
	if faults := c.Missing(); len(faults) > 0 {
		return faults[0]
	}
	// The sockets come first, so that a second relay stops before it touches the first one's devices.
	socket, metrics, err := d.listen(c)
	if err != nil {
		return err
	}
	if d.bindings, err = service.Open(service.Options{StateDir: c.StateDir, History: c.History, Cluster: c.Cluster}, d.log, d.publishEdited); err != nil {
		return err
	}
	d.onExit(d.bindings.Close)
	blocks, err := blocklist.Open(c.StateDir)
	if err != nil {
		return err
	}
	d.current.Store(&generation{blocks: blocks})
	d.dhcp = dhcp.NewRelay(d.bindings, func(p relay.Parcel) { d.host.queues.Send(p) }, d.log.Logger)
	d.onExit(func() { _ = d.dhcp.Configure(nil) })
	cores, notices, err := d.openDevices(c)
	if err != nil {
		return err
	}
	if err := d.adopt(c, nil); err != nil {
		return err
	}
	if err := d.openHost(c); err != nil {
		return err
	}
	d.collector.collect()
	if err := d.startWorkers(c, cores); err != nil {
		return err
	}

	for _, notice := range notices {
		d.log.Warn(notice)
	}
	d.log.Info("relaying", zap.String("version", d.version), zap.String("config", c.Path),
		zap.Ints("lcores", cores[:len(d.workers)]), zap.Int("domains", len(c.Domains)), zap.String("socket", c.Socket))
	d.spawn(d.bindings.Run)
	d.spawn(d.takePackets)
	d.spawn(d.exportSamples)
	d.spawn(d.endBlocks)
	d.startMonitor()
	d.serve(mgmt.NewServer(d, d.bindings), socket)
	if metrics != nil {
		d.serve(mgmt.NewReadOnlyServer(d), metrics)
	}
	return nil
}

func (d *daemon) listen(c *config.Config) (socket, metrics net.Listener, err error) {
	if socket, err = mgmt.Listen(c.Socket); err != nil {
		return nil, nil, fmt.Errorf("[management]: %w", err)
	}
	d.onExit(func() { socket.Close() })
	if c.Metrics != "" {
		if metrics, err = net.Listen("tcp", c.Metrics); err != nil {
			return nil, nil, fmt.Errorf("[management]: metrics: %w; use a free port on an address of this host", err)
		}
		d.onExit(func() { metrics.Close() })
	}
	return socket, metrics, nil
}

func (d *daemon) serve(server *http.Server, listener net.Listener) {
	d.spawn(func(ctx context.Context) {
		server.BaseContext = func(net.Listener) context.Context { return ctx } // ends traces
		go func() {
			if err := server.Serve(mgmt.Limit(listener)); !errors.Is(err, http.ErrServerClosed) {
				d.log.Error("no longer serving", zap.Stringer("address", listener.Addr()), zap.Error(err))
			}
		}()
		<-ctx.Done()
		grace, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if server.Shutdown(grace) != nil {
			server.Close()
		}
	})
}

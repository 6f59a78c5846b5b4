//go:build linux && cgo

package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/fault"
	"softwired/internal/mgmt"
	"softwired/internal/mgmt/gateway"
	"softwired/rules"
)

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
	if c.API.Listen != "" {
		if d.gateway, err = gateway.Listen(&c.API); err != nil {
			return nil, nil, err
		}
		d.onExit(d.gateway.Close)
	}
	return socket, metrics, nil
}

func checkAPI(c *config.Config) error {
	if c.API.Listen == "" {
		return nil
	}
	return gateway.Check(&c.API)
}

func (d *daemon) faults() fault.List {
	if d.gateway == nil {
		return d.host.faults()
	}
	return d.host.faults().With(fault.API, d.gateway.Fault())
}

func (d *daemon) serveAll(socket, metrics net.Listener) {
	d.serve(mgmt.NewServer(d, d.owner.Bindings()), socket)
	if metrics != nil {
		d.serve(mgmt.NewReadOnlyServer(d), metrics)
	}
	if d.gateway != nil {
		newServer := func() *http.Server { return mgmt.NewGatewayServer(d, d.owner.Bindings(), d.log.Audit) }
		current := func() *model.API { return &d.owner.State().Config.API }
		d.spawn(func(ctx context.Context) { d.gateway.Run(ctx, newServer, current) })
	}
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

// The methods below make the daemon a mgmt.Relay. Each passes the request to the part that answers it.

func (d *daemon) Status() api.Status             { return d.monitor.Status() }
func (d *daemon) Health() api.Health             { return d.monitor.Health() }
func (d *daemon) ReadTable(f func(*rules.Table)) { d.owner.ReadTable(f) }
func (d *daemon) Blocks() []api.Block            { return d.owner.Blocks() }
func (d *daemon) Limits() []api.Limit            { return d.owner.Limits() }
func (d *daemon) Floods() []api.Flood            { return d.monitor.Floods() }
func (d *daemon) Mappings() api.Mappings         { return d.monitor.Mappings() }
func (d *daemon) Job(f func())                   { d.collector.job(f) }

func (d *daemon) Recent() api.Status             { return d.monitor.Recent() }
func (d *daemon) Confirm() (api.Reloaded, error) { return d.owner.Confirm() }

func (d *daemon) Fleet() (mgmt.Fleet, error) {
	if d.fleet == nil {
		return nil, api.Errorf(api.Invalid, "this relay is in no fleet; add [cluster] to its config")
	}
	return d.fleet, nil
}

func (d *daemon) Block(ctx context.Context, r api.BlockRequest) (api.Block, error) {
	if d.fleet == nil {
		return d.owner.Block(r)
	}
	return d.fleet.Block(ctx, r)
}

func (d *daemon) Unblock(ctx context.Context, r api.BlockRequest) (api.Block, error) {
	if d.fleet == nil {
		return d.owner.Unblock(r)
	}
	return d.fleet.Unblock(ctx, r)
}

func (d *daemon) Limit(ctx context.Context, r api.LimitRequest) ([]api.Limit, error) {
	if d.fleet == nil {
		return d.owner.Limit(r)
	}
	return d.fleet.Limit(ctx, r)
}

func (d *daemon) PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error) {
	return d.workers.PortUsage(ctx, period, count, d.ReadTable)
}

func (d *daemon) Reload(confirmWithin time.Duration) (api.Reloaded, error) {
	result, err := d.reload(confirmWithin)
	if err == nil {
		d.announce(d.Health())
	}
	return result, err
}

func (d *daemon) reload(confirmWithin time.Duration) (result api.Reloaded, err error) {
	notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer notify(systemd.SdNotifyReady)
	d.Job(func() { result, err = d.owner.Reload(confirmWithin) })
	return result, err
}

func (d *daemon) TryReload() (result api.Reloaded, err error) {
	d.Job(func() { result, err = d.owner.TryReload() })
	return result, err
}

func (d *daemon) Drain(hold bool) (api.Health, error) {
	err := d.owner.Drain(hold)
	d.announce(d.Health())
	return d.Health(), err
}

func (d *daemon) Undrain() (api.Health, error) {
	err := d.owner.Undrain()
	d.announce(d.Health())
	return d.Health(), err
}

func (d *daemon) Top(ctx context.Context, period time.Duration, count int) (api.Top, error) {
	top, err := d.workers.Top(ctx, period, count, d.Status().Rates.Received)
	d.ReadTable(top.Name)
	return top, err
}

func (d *daemon) Trace(ctx context.Context, t api.Trace, started func(), see func(describe.Event) error) error {
	return d.workers.Trace(ctx, t, d.ReadTable, started, see)
}

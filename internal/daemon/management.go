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
	"softwired/internal/mgmt"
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

// The methods below make the daemon a mgmt.Relay. Each passes the request to the part that answers it.

func (d *daemon) Status() api.Status             { return d.monitor.Status() }
func (d *daemon) Health() api.Health             { return d.monitor.Health() }
func (d *daemon) ReadTable(f func(*rules.Table)) { d.owner.ReadTable(f) }
func (d *daemon) Blocks() []api.Block            { return d.owner.Blocks() }
func (d *daemon) Job(f func())                   { d.collector.job(f) }

func (d *daemon) Block(subscriber string, period time.Duration) (api.Block, error) {
	return d.owner.Block(subscriber, period)
}

func (d *daemon) Unblock(subscriber string) (api.Block, error) { return d.owner.Unblock(subscriber) }

func (d *daemon) Reload() (api.Reloaded, error) {
	result, err := d.reload()
	if err == nil {
		d.announce(d.Health())
	}
	return result, err
}

func (d *daemon) reload() (result api.Reloaded, err error) {
	notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer notify(systemd.SdNotifyReady)
	d.Job(func() { result, err = d.owner.Reload() })
	return result, err
}

func (d *daemon) TryReload() (result api.Reloaded, err error) {
	d.Job(func() { result, err = d.owner.TryReload() })
	return result, err
}

func (d *daemon) Drain(on bool) api.Health {
	d.owner.Drain(on)
	d.announce(d.Health())
	return d.Health()
}

func (d *daemon) Top(ctx context.Context, period time.Duration, count int) (api.Top, error) {
	top, err := d.workers.Top(ctx, period, count, d.Status().Rates.Received)
	d.ReadTable(top.Name)
	return top, err
}

func (d *daemon) Trace(ctx context.Context, t api.Trace, started func(), see func(describe.Event) error) error {
	return d.workers.Trace(ctx, t, d.ReadTable, started, see)
}

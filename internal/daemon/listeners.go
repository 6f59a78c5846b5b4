//go:build linux && cgo

package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/mgmt"
	"softwired/internal/mgmt/gateway"
)

func (d *daemon) listen(c *config.Config) (net.Listener, net.Listener, error) {
	socket, err := mgmt.Listen(c.Socket)
	if err != nil {
		return nil, nil, fmt.Errorf("[management]: %w", err)
	}
	d.onExit(func() { socket.Close() })
	var metrics net.Listener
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

func (d *daemon) serveAll(socket, metrics net.Listener) {
	d.serve(mgmt.NewServer(d.relay, d.fleet), socket)
	if metrics != nil {
		d.serve(mgmt.NewReadOnlyServer(d.relay), metrics)
	}
	if d.gateway != nil {
		newServer := func() *http.Server { return mgmt.NewGatewayServer(d.relay, d.fleet) }
		current := func() *model.API { return &d.relay.State().Config.API }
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

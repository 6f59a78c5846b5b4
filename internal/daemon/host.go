//go:build linux && cgo

package daemon

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/daemon/exchange"
	"softwired/internal/daemon/hostif"
	"softwired/internal/mgmt"
	"softwired/pktio"
	"softwired/relay"
)

// host is the relay's link to the machine that it runs on.
type host struct {
	queues     *exchange.Queues
	interfaces map[pktio.Port]*hostif.Interface
	draining   atomic.Bool

	announcing sync.Mutex
	announced  announcement
}

// An announcement is what the host's addresses and routes were last made from.
type announcement struct {
	config *config.Config
	on     bool
}

func (d *daemon) openHost(c *config.Config) error {
	h := &d.host
	h.queues = exchange.New(len(d.dpdk.Queues()), max(c.Internet.MTU, c.Access.MTU, 1500))
	h.interfaces = map[pktio.Port]*hostif.Interface{}
	for _, port := range d.current.Load().ports {
		if !port.Hosted {
			continue
		}
		device, err := hostif.Open(&port)
		if err != nil {
			return err
		}
		h.interfaces[port.ID] = device
		d.onExit(device.Close)
		go device.Collect(func(p relay.Parcel) {
			p.Port = port.ID
			h.queues.Send(p)
		})
	}
	return nil
}

func (d *daemon) takePackets(ctx context.Context) {
	d.host.queues.Receive(ctx, func(p *relay.Parcel) {
		if p.Domain != "" {
			d.dhcp.Request(p)
		} else {
			d.host.interfaces[p.Port].Deliver(p)
		}
	})
}

// announce keeps the relay's prefixes in route_table for just as long as it should get traffic.
func (d *daemon) announce() {
	h := &d.host
	h.announcing.Lock()
	defer h.announcing.Unlock()
	g, health := d.current.Load(), d.Health()
	want := announcement{g.config, health.Healthy && !health.Draining}
	if len(h.interfaces) == 0 || want == h.announced {
		return
	}
	var prefixes [pktio.Access + 1][]netip.Prefix
	if want.on {
		prefixes = g.routes
	}
	done := want
	for port, device := range h.interfaces {
		err := device.SetAddresses(g.port(port))
		if err == nil {
			err = device.SetRoutes(g.config.RouteTable, prefixes[port])
		}
		if err != nil {
			d.log.Error("cannot update the host interface", zap.String("name", g.port(port).HostInterface), zap.Error(err))
			done = announcement{} // so that the monitor tries again
		}
	}
	if done == want && want.on != h.announced.on {
		d.log.Info("routes changed", zap.Bool("announced", want.on), zap.Int("route_table", g.config.RouteTable))
	}
	h.announced = done
}

// Drain withdraws the routes, or brings them back. Forwarding goes on either way.
func (d *daemon) Drain(on bool) mgmt.Health {
	if d.host.draining.Swap(on) != on {
		d.log.Info("drain changed", zap.Bool("draining", on))
	}
	d.announce()
	return d.Health()
}

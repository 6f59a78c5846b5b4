//go:build linux && cgo

package daemon

import (
	"context"
	"net/netip"
	"slices"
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
	interfaces map[int]*hostif.Interface // by the number of their link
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
	widest := slices.MaxFunc(c.Links, func(a, b config.Link) int { return a.MTU - b.MTU })
	h.queues = exchange.New(len(d.dpdk.Queues()), max(widest.MTU, 1500))
	h.interfaces = map[int]*hostif.Interface{}
	for _, link := range d.current.Load().links {
		if !link.Hosted {
			continue
		}
		device, err := hostif.Open(&link)
		if err != nil {
			return err
		}
		h.interfaces[link.Number] = device
		d.onExit(device.Close)
		go device.Collect(func(p relay.Parcel) {
			p.Link = link.Number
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
			d.host.interfaces[p.Link].Deliver(p)
		}
	})
}

// announce keeps the relay's prefixes in route_table for just as long as it should get traffic.
func (d *daemon) announce() {
	health := d.Health()
	d.announceAs(&health)
}

func (d *daemon) announceAs(health *mgmt.Health) {
	h := &d.host
	h.announcing.Lock()
	defer h.announcing.Unlock()
	g := d.current.Load()
	want, disturbed := announcement{g.config, health.Healthy && !h.draining.Load()}, false
	for _, device := range h.interfaces {
		disturbed = device.Disturbed() || disturbed
	}
	if len(h.interfaces) == 0 || want == h.announced && !disturbed {
		return
	}
	var prefixes [pktio.Access + 1][]netip.Prefix
	if want.on {
		prefixes = g.routes
	}
	done := want
	for number, device := range h.interfaces {
		link := &g.links[number-1]
		err := device.SetAddresses(link)
		for side := pktio.Internet; side <= pktio.Access && err == nil; side++ {
			if link.Carries&side != 0 {
				err = device.SetRoutes(g.config.RouteTable, side, prefixes[side])
			}
		}
		if err != nil {
			d.log.Error("cannot update the host interface", zap.String("name", link.HostInterface), zap.Error(err))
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

//go:build linux && cgo

package daemon

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/daemon/hostif"
	"softwired/internal/workers/exchange"
	"softwired/pktio"
	"softwired/relay"
)

// host is the relay's link to the machine that it runs on.
type host struct {
	queues     *exchange.Queues
	interfaces map[int]*hostif.Interface // by the number of their link
	stopping   atomic.Bool

	announcing sync.Mutex
	announced  announcement
}

// An announcement is what the host's addresses and routes were last made from.
type announcement struct {
	config *config.Config
	on     bool
}

func (d *daemon) openHost() error {
	const leastMTU = 1500 // a link takes standard frames, whatever its mtu
	h := &d.host
	links := d.owner.State().Links
	widest := slices.MaxFunc(links, func(a, b config.Link) int { return a.MTU - b.MTU })
	h.queues = exchange.New(len(d.devices.Queues()), max(widest.MTU, leastMTU))
	h.interfaces = map[int]*hostif.Interface{}
	for _, link := range links {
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

// takePackets passes on what the workers punt, until ctx ends.
func (d *daemon) takePackets(ctx context.Context) {
	d.host.queues.Receive(ctx, func(p *relay.Parcel) {
		if p.Domain != "" {
			d.owner.TakeDHCP(p)
		} else {
			d.host.interfaces[p.Link].Deliver(p)
		}
	})
}

// announce keeps the relay's prefixes in route_table for just as long as it should get traffic.
func (d *daemon) announce(health api.Health) {
	h := &d.host
	h.announcing.Lock()
	defer h.announcing.Unlock()
	state := d.owner.State()
	want := announcement{config: state.Config, on: health.Healthy && !d.owner.Draining() && !h.stopping.Load()}
	disturbed := false
	for _, device := range h.interfaces {
		disturbed = device.Disturbed() || disturbed
	}
	if len(h.interfaces) == 0 || want == h.announced && !disturbed {
		return
	}

	var routes [pktio.Access + 1][]netip.Prefix
	if want.on {
		routes = state.Routes
	}
	done := want
	for number, device := range h.interfaces {
		link := &state.Links[number-1]
		if err := configure(device, link, state.Config.RouteTable, routes); err != nil {
			d.log.Error("cannot update the host interface", zap.String("name", link.HostInterface), zap.Error(err))
			done = announcement{} // so that the next check tries again
		}
	}
	if done == want && want.on != h.announced.on {
		d.log.Info("routes changed", zap.Bool("announced", want.on), zap.Int("route_table", state.Config.RouteTable))
	}
	h.announced = done
}

// configure gives a host interface the addresses of its link, and the routes of the sides that the link carries.
func configure(device *hostif.Interface, link *config.Link, table int, routes [pktio.Access + 1][]netip.Prefix) error {
	if err := device.SetAddresses(link); err != nil {
		return err
	}
	for side := pktio.Internet; side <= pktio.Access; side++ {
		if link.Carries&side == 0 {
			continue
		}
		if err := device.SetRoutes(table, side, routes[side]); err != nil {
			return err
		}
	}
	return nil
}

//go:build linux && cgo

package daemon

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/workers/exchange"
	"softwired/internal/daemon/hostif"
	"softwired/pktio"
	"softwired/relay"
)

// host is the relay's link to the machine that it runs on.
type host struct {
	queues     *exchange.Queues
	interfaces map[int]*hostif.Interface // by the number of their link
	isReady    atomic.Bool               // all has started
	stopping   atomic.Bool

	announcing sync.Mutex
	announced  announcement
	nextCheck  time.Time // when the kernel is next compared with that
	failures   atomic.Pointer[api.Faults]
}

// An announcement is what the host's addresses and routes were last made from.
type announcement struct {
	config *config.Config
	on     bool
}

func (d *daemon) openHost() error {
	const leastMTU = 1500 // a link takes standard frames, whatever its mtu
	h := &d.host
	links := d.relay.State().Links
	widest := slices.MaxFunc(links, func(a, b config.Link) int { return a.MTU - b.MTU })
	h.queues = exchange.New(len(d.devices.Queues()), max(widest.MTU, leastMTU))
	h.interfaces = map[int]*hostif.Interface{}
	for _, link := range links {
		if !link.Hosted {
			continue
		}
		device, err := hostif.Open(&link, func(p relay.PuntedPacket) {
			p.Link = link.Number
			h.queues.Send(p)
		})
		if err != nil {
			return err
		}
		h.interfaces[link.Number] = device
		d.onExit(device.Close)
	}
	return nil
}

// takePackets passes on what the workers punt, until ctx ends.
func (d *daemon) takePackets(ctx context.Context) {
	d.host.queues.Receive(ctx, func(p *relay.PuntedPacket) {
		if p.Domain != "" {
			d.relay.DHCP.Request(p)
		} else {
			d.host.interfaces[p.Link].Deliver(p)
		}
	})
}

// Send sends a packet of the control plane's.
func (d *daemon) Send(p relay.PuntedPacket) { d.host.queues.Send(p) }

// Announce brings the routes up to date at once.
func (d *daemon) Announce() {
	if d.host.isReady.Load() {
		d.announce(d.relay.Monitor.Health())
	}
}

// announce keeps the relay's prefixes in route_table for just as long as it should get traffic.
// Others can change what the kernel has, so that is read again every second or so.
func (d *daemon) announce(health api.Health) {
	h := &d.host
	h.announcing.Lock()
	defer h.announcing.Unlock()
	state := d.relay.State()
	want := announcement{config: state.Config, on: health.Healthy && !d.relay.Drain.IsOn() && !h.stopping.Load()}
	start := time.Now()
	if len(h.interfaces) == 0 || want == h.announced && start.Before(h.nextCheck) {
		return
	}

	var routes [pktio.Access + 1][]netip.Prefix
	if want.on {
		routes = state.Routes
	}
	var dhcpServers []netip.AddrPort
	for i := range state.Config.Domains {
		if dhcp := &state.Config.Domains[i].DHCP; dhcp.Server.IsValid() {
			dhcpServers = append(dhcpServers, dhcp.Servers()...)
		}
	}
	var failures api.Faults
	for _, number := range slices.Sorted(maps.Keys(h.interfaces)) {
		link := &state.Links[number-1]
		h.interfaces[number].Admit(link, dhcpServers)
		changes, err := h.interfaces[number].Reconcile(link, state.Config.RouteTable, routes)
		if err != nil {
			failures = failures.With(api.FaultHostInterface,
				fmt.Sprintf("the routes of host_interface %q are not announced: %v", link.HostInterface, err))
		} else if changes > 0 && want == h.announced {
			d.log.Warn("put back what somebody changed", zap.String("host_interface", link.HostInterface))
		}
	}
	if want.on != h.announced.on {
		d.log.Info("routes changed", zap.Bool("announced", want.on), zap.Int("route_table", state.Config.RouteTable))
	}
	h.announced = want
	h.failures.Store(&failures)
	// Reading 100,000 routes takes a while, and may have a twentieth of the time.
	h.nextCheck = start.Add(min(max(20*time.Since(start), 500*time.Millisecond), 30*time.Second))
}

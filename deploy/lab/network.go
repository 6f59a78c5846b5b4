//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"softwired/internal/api"
	"softwired/internal/mgmt"
)

// A network is an ISP in small, with both families on every link:
//
//	server ── upstream ── relay ── access ── (CEs)
type network struct {
	*lab
	server, upstream, access *node
}

const (
	server4 = "203.0.113.2"
	server6 = "2001:db8:eeee:3::2"
)

func (l *lab) network() *network {
	n := &network{lab: l, server: l.node("server"), upstream: l.router("upstream"), access: l.router("access")}
	join(n.server, server4+"/24 "+server6+"/64", n.upstream, "203.0.113.1/24 2001:db8:eeee:3::1/64")
	n.server.sh("ip route add default via 203.0.113.1; ip route add default via 2001:db8:eeee:3::1")
	return n
}

// A relay is softwired on two TAP devices, whose far ends are in the routers on either side.
type relay struct {
	*node
	*process
	net    *network
	number int
	client *mgmt.Client
	relayConfig
}

// A relayConfig is the lines of TOML that differ from one relay to the next.
type relayConfig struct {
	dpdk, management, internet, access string
	domains                            string
}

// Relay number n is on these links, as station 1. Its gateway is station 2.
func internet4(n, station int) string { return fmt.Sprintf("198.51.100.%d", 16*n+station) }
func internet6(n, station int) string { return fmt.Sprintf("2001:db8:eeee:4%d::%d", n, station) }
func access4(n, station int) string   { return fmt.Sprintf("10.255.%d.%d", n, station) }
func access6(n, station int) string   { return fmt.Sprintf("2001:db8:eeee:6%d::%d", n, station) }

// newRelay writes a relay's config, and leaves it to be started.
func (n *network) newRelay(number int, c relayConfig) *relay {
	r := &relay{node: n.node(fmt.Sprint("relay", number)), net: n, number: number, relayConfig: c}
	r.client = mgmt.NewClient(r.socket())
	r.configure()
	return r
}

// relay starts the one relay of a network, and routes these prefixes to it.
func (n *network) relay(c relayConfig, prefixes ...string) *relay {
	r := n.newRelay(0, c)
	r.boot(prefixes...)
	return r
}

func (r *relay) socket() string     { return r.path(r.name + ".sock") }
func (r *relay) configPath() string { return r.path(r.name + ".toml") }

func (r *relay) configure() {
	port := func(name, iface, more string, v4, v6 func(int, int) string) string {
		return fmt.Sprintf("[port.%[1]s]\ndevice = \"net_tap_%[1]s,iface=%s\"\nipv4 = \"%s/28\"\nipv4_gateway = %q\n"+
			"ipv6 = \"%s/64\"\nipv6_gateway = %q\n%s\n",
			name, iface, v4(r.number, 1), v4(r.number, 2), v6(r.number, 1), v6(r.number, 2), more)
	}
	r.write(r.name+".toml", "[dpdk]\n%s\n[management]\nsocket = %q\nstate_dir = %q\n%s\n%s%s%s",
		cmp.Or(r.dpdk, `idle_sleep = "200us"`), r.socket(), r.path(r.name+".state"), r.management,
		port("internet", "inet", r.internet, internet4, internet6),
		port("access", "access", r.access, access4, access6), r.domains)
}

// launch starts the process, and waits until it answers.
func (r *relay) launch() {
	r.process = r.start(r.binary, "run", "--config", r.configPath())
	r.await("the relay to start", func() bool {
		if !r.running() {
			r.fatalf("the relay did not start: %s", r.output())
		}
		return r.client.Call(context.Background(), "GET", "/v1/status", nil, nil, new(api.Status)) == nil
	})
}

// plug moves the far ends of the TAP devices to the routers, where they are named after the relay.
func (r *relay) plug() {
	up, access := r.net.upstream, r.net.access
	r.sh("ip link set inet down; ip link set inet netns %d name %s", up.thread, r.name)
	r.sh("ip link set access down; ip link set access netns %d name %s", access.thread, r.name)
	up.raise(r.name, internet4(r.number, 2)+"/28 "+internet6(r.number, 2)+"/64")
	access.raise(r.name, access4(r.number, 2)+"/28 "+access6(r.number, 2)+"/64")
}

// boot launches and plugs the relay, and routes each prefix to it.
func (r *relay) boot(prefixes ...string) {
	r.launch()
	r.plug()
	r.route(prefixes...)
}

// route routes each prefix to the relay, and waits until that is healthy. One that starts with "^" is
// routed from the access side, and the others from the internet.
func (r *relay) route(prefixes ...string) {
	for _, prefix := range prefixes {
		from := r.net.upstream
		via4 := internet4
		via6 := internet6
		if rest, up := strings.CutPrefix(prefix, "^"); up {
			prefix = rest
			from = r.net.access
			via4 = access4
			via6 = access6
		}
		if strings.Contains(prefix, ":") {
			via4 = via6
		}
		from.sh("ip route add %s via %s", prefix, via4(r.number, 1))
	}
	r.await("the relay to find its gateways", func() bool {
		s := r.status()
		return s.Healthy || s.Fingerprint == "" && len(s.Problems) == 1 // it only waits for its fleet's config
	})
}

func (r *relay) status() (s api.Status) {
	r.check(r.client.Call(context.Background(), "GET", "/v1/status", nil, nil, &s))
	return s
}

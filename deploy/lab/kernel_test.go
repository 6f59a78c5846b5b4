//go:build linux

package main

import (
	"fmt"
	"strings"
	"testing"
)

// relayOnVeths starts a relay whose internet port has these keys in place of its TAP device. Its access port is a
// kernel's interface. Each of the veths leads to a bridge in the upstream router.
func relayOnVeths(t *testing.T, keys string, queues int, veths ...string) (*relay, home) {
	n := testLab(t).network()
	n.server.serve()
	r := n.newRelay(0, relayConfig{domains: taygaDomain})
	r.sysctl("ipv6/conf/default/disable_ipv6=1")
	n.upstream.sh("ip link add relay0 type bridge mcast_snooping 0; ip link set relay0 address 02:00:00:00:00:99")
	for _, name := range veths {
		r.sh("ip link add %s up numrxqueues %d numtxqueues %[2]d type veth peer name %[1]s "+
			"numrxqueues %[2]d numtxqueues %[2]d netns %d", name, queues, n.upstream.thread)
		n.upstream.sh("ip link set %s master relay0 up", name)
	}
	r.sh("ip link add eth0 up type veth peer name relay0 netns %d", n.access.thread)
	n.upstream.raise("relay0", internet4(0, 2)+"/28 "+internet6(0, 2)+"/64")
	n.access.raise("relay0", access4(0, 2)+"/28 "+access6(0, 2)+"/64")
	r.sh(`sed -i 's|^device = "net_tap_internet.*|%s|; s|net_tap_access[^"]*|eth0|' relay0.toml`, keys)
	r.launch()
	r.route(taygaRoutes...)
	return r, n.taygaHome()
}

func (r *relay) awaitFault(text string) {
	r.await("the fault "+text, func() bool {
		s := r.status()
		return strings.Contains(fmt.Sprint(s.Problems, s.Warnings), text)
	})
}

func TestABondOfKernelInterfacesFollowsTheirLinks(t *testing.T) {
	t.Parallel()
	r, home := relayOnVeths(t, `devices = ["i0", "j0"]\nbond = "active-backup"`, 1, "i0", "j0")
	// One end of the cable goes down in the first round, and the other in the second.
	for _, end := range []*node{r.node, r.net.upstream} {
		for i, name := range []string{"i0", "j0"} {
			end.sh("ip link set %s down", name)
			r.await("the other member to take over", func() bool { return r.status().Ports[0].Members[1-i].Active })
			r.awaitFault("member " + name + " is down")
			home.host.pings(t, server4)
			end.sh("ip link set %s up", name)
			r.await("the member to be back", func() bool { return r.status().Ports[0].Members[i].Up })
		}
	}

	r.sh("ip link set i0 down; ip link set j0 down")
	r.await("the relay to be unhealthy", func() bool { return !r.status().Healthy })
	r.sh("ip link set j0 up")
	r.await("the relay to be healthy", func() bool { return r.status().Healthy })
	home.host.pings(t, server4)
	r.shutDown(t)
}

func TestAFXDPGetsEveryFlowAndFollowsItsLink(t *testing.T) {
	t.Parallel()
	for queues, driver := range map[int]string{1: "net_af_xdp", 4: "net_af_packet"} {
		t.Run(fmt.Sprint(queues, " queues"), func(t *testing.T) {
			r, home := relayOnVeths(t, `device = "net_af_xdp0,iface=i0"`, queues, "i0")
			home.host.pings(t, server4)
			before := r.status()
			r.net.server.sh("for port in $(seq 100); do bash -c 'echo >/dev/udp/%s/1216'; done", tayga4)
			r.await("100 flows", func() bool {
				return r.status().Domains[0].Down.Packets == before.Domains[0].Down.Packets+100
			})
			if got := before.Ports[0].Driver; got != driver {
				t.Errorf("the driver is %s", got)
			}
			r.net.upstream.sh("ip link set i0 down")
			r.awaitFault("the internet port's link is down")
			r.shutDown(t)
		})
	}
}

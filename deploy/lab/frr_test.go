//go:build linux

package main

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
)

// frr starts FRR with the config that is shipped. Its daemons have a /run of their own.
func (r *relay) frr() {
	r.sh("chmod 755 .; sed 's/2001:db8:eeee:6::2/%s/' %s/deploy/frr/frr.conf >frr.conf; touch vtysh.conf",
		access6(0, 2), repo)
	r.start("unshare", "--mount", "sh", "-ec", `
		mount -t tmpfs tmpfs /run
		mount -t tmpfs tmpfs /var/tmp
		install -d -o frr -g frr /run/frr /run/frr/etc
		cp frr.conf vtysh.conf /run/frr/etc
		mount --bind /run/frr/etc /etc/frr
		for daemon in zebra bfdd bgpd; do
			/usr/lib/frr/$daemon --vty_port 0 --log stdout &
			until [ -S /run/frr/$daemon.vty ]; do sleep 0.1; done
		done
		vtysh --boot
		wait`)
}

func TestFRRAnnouncesBothFamiliesWhileTheRelayServes(t *testing.T) {
	n := testLab(t).network()
	n.server.serve()
	c := hosted(taygaDomain)
	c.management = "route_table = 254"
	r := n.newRelay(0, c)
	r.boot()
	r.frr()
	const neighbour = "protocol bgp from relays { neighbor %s as 64512; }\n"
	n.upstream.bird(n.write("upstream.conf", routerBIRD, 1, "ipv4", 64496, fmt.Sprintf(neighbour, internet4(0, 1))))
	n.access.bird(n.write("access.conf", routerBIRD, 2, "ipv6", 64497, fmt.Sprintf(neighbour, access6(0, 1))))
	n.awaitPaths(1)
	n.await("BFD", func() bool {
		sessions := n.upstream.sh("birdc -s upstream.ctl show bfd sessions; birdc -s access.ctl show bfd sessions")
		return strings.Count(sessions, " Up ") == 2
	})
	n.taygaHome().host.pings(t, server4)

	r.mustCLI("drain")
	n.awaitPaths(0)
	r.mustCLI("drain --undo")
	n.awaitPaths(1)

	// A relay that hangs keeps its interfaces and its routes, so only BFD can tell.
	r.signal(syscall.SIGSTOP)
	n.awaitPaths(0)
	r.signal(syscall.SIGCONT)
	n.awaitPaths(1)

	_ = r.stop(syscall.SIGKILL)
	n.awaitPaths(0)
	r.boot()
	n.awaitPaths(1)
}

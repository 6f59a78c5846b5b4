//go:build linux

package main

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"softwired/internal/api"
	"softwired/internal/mgmt/flowspec"
	"softwired/rules"
)

// frr starts FRR with the lab's frr.conf. Its daemons have a /run of their own.
func (n *node) frr() *process {
	n.sh("chmod 755 .; touch vtysh.conf")
	return n.start("unshare", "--mount", "sh", "-ec", `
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
	r.sh("sed 's/2001:db8:eeee:6::2/%s/' %s/deploy/frr/frr.conf >frr.conf", access6(0, 2), repo)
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

const (
	flowspecFRR = `router bgp 64500
 bgp router-id 10.0.0.2
 neighbor 10.9.0.1 remote-as 64500
 address-family ipv4 flowspec
  neighbor 10.9.0.1 activate
`
	flowspecGoBGP = `global.config = {as = 64500, router-id = "10.0.0.3"}
[[neighbors]]
config = {neighbor-address = "10.9.1.1", peer-as = 64500}
afi-safis = [{config = {afi-safi-name = "ipv4-flowspec"}}]
`
	flowspecSender = `router id 10.0.0.1;
protocol device {}
flow4 table floods;
protocol static { flow4 { table floods; }; %s }
template bgp peers { local as 64500; connect delay time 1; connect retry time 1; error wait time 1, 2;
	flow4 { table floods; import none; export all; }; }
protocol bgp from peers { neighbor 10.9.0.2 as 64500; }
protocol bgp from peers { neighbor 10.9.1.2 as 64500; }
`
)

func TestFRRAndGoBGPTakeAllTheRoutesOfAMAPSubscriber(t *testing.T) {
	t.Parallel()
	l := testLab(t)
	sender := l.node("sender")
	frr := l.node("frr")
	gobgp := l.node("gobgp")
	join(sender, "10.9.0.1/24", frr, "10.9.0.2/24")
	join(sender, "10.9.1.1/24", gobgp, "10.9.1.2/24")
	flood := api.Flood{
		Address: netip.MustParsePrefix("192.0.2.18/32"), Direction: "down", BitsPerSecond: 1e6,
		Ports: rules.PortSet{Offset: 6, Length: 8, PSID: 52, Floor: 1024}.Ranges(),
	}
	routes := flowspec.Routes([]api.Flood{flood}, flowspec.Options{Most: 100, Ranges: flowspec.SafeRanges})
	l.write("frr.conf", flowspecFRR)
	daemons := frr.frr()
	gobgp.start("gobgpd", "-f", l.write("gobgp.toml", flowspecGoBGP), "--api-hosts", "127.0.0.1:50051",
		"--pprof-disable")
	sender.bird(l.write("sender.conf", flowspecSender, routes))
	for n, command := range map[*node]string{
		frr:   fmt.Sprintf("nsenter -m -t %d vtysh -c 'show bgp ipv4 flowspec detail'", daemons.cmd.Process.Pid),
		gobgp: "gobgp global rib -a ipv4-flowspec",
	} {
		l.await("the routes at "+n.name, func() bool {
			shown, _ := n.try("%s", command)
			return strings.Count(shown, "192.0.2.18/32") == 32 && strings.Contains(shown, "64720")
		})
	}
}

//go:build linux

package main

import (
	"fmt"
	"strings"
)

const routerBIRD = `router id 10.0.0.%[1]d;
protocol device { scan time 1; }
protocol kernel { %[2]s { export all; }; merge paths on; }
protocol bfd { interface "*" { interval 300 ms; multiplier 3; }; }
template bgp relays { local as %[3]d; bfd on; connect delay time 1; error wait time 1, 2;
%[2]s { import all; export none; }; }
%[4]s`

// hosted returns the config of a relay that announces its routes.
func hosted(domains string) relayConfig {
	return relayConfig{
		internet: `host_interface = "sw-internet"`, access: `host_interface = "sw-access"`, domains: domains,
	}
}

func (n *node) bird(config string) {
	n.start("bird", "-f", "-c", config, "-s", n.path(n.name+".ctl"))
}

// anycast starts relays with the BIRD config that is shipped, between routers that share traffic over all of them.
func (n *network) anycast(repo string, relays []*relay) {
	const neighbour = "protocol bgp from relays { neighbor %s as 64512; }\n"
	var ofUpstream, ofAccess string
	for i, r := range relays {
		r.boot()
		r.sh("sed 's/198.51.100.1;/%s;/; s/198.51.100.2;/%s;/; "+
			"s/2001:db8:eeee:6::2/%s/' %s/deploy/bird/bird.conf >%s.conf",
			internet4(i, 1), internet4(i, 2), access6(i, 2), repo, r.name)
		r.bird(r.name + ".conf")
		ofUpstream += fmt.Sprintf(neighbour, internet4(i, 1))
		ofAccess += fmt.Sprintf(neighbour, access6(i, 1))
	}
	n.upstream.sysctl("ipv4/fib_multipath_hash_policy=1")
	n.access.sysctl("ipv6/fib_multipath_hash_policy=1")
	n.upstream.bird(n.write("upstream.conf", routerBIRD, 1, "ipv4", 64496, ofUpstream))
	n.access.bird(n.write("access.conf", routerBIRD, 2, "ipv6", 64497, ofAccess))
}

func (n *network) awaitPaths(want int) {
	n.await(fmt.Sprint(want, " paths each way"), func() bool {
		paths := func(routes string) int { return strings.Count(routes, "via") }
		return paths(n.upstream.sh("ip route show 192.0.2.0/24")) == want &&
			paths(n.access.sh("ip -6 route show 2001:db8:ffff::/64")) == want
	})
}

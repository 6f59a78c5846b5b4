//go:build linux

package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
)

const (
	newPool = "\n[[domain.rule]]\nipv4_prefix = \"198.18.4.0/24\"\nipv6_prefix = \"2001:db8:10::/44\"\nea_length = 12\n"
	// dropsPings is a valid filter, and a mistake.
	dropsPings = "\n[[filter]]\nname = \"too-wide\"\nside = \"access\"\nprotocol = \"icmp\"\naction = \"drop\"\n"
)

// fleet starts three relays behind BIRD, which wait for their config.
func (n *network) fleet(repo string) *cluster {
	c := n.cluster(0, "")
	for range 3 {
		c.addRelayWith(hosted(""))
	}
	n.anycast(repo, c.relays)
	c.await("all three to register", func() bool {
		out, _ := c.relays[0].try("%s fleet status --socket %s", c.binary, c.relays[0].socket())
		return strings.Count(out, "none yet") == len(c.relays)
	})
	return c
}

// operate shows a command at a relay, and ends the demo unless it prints what it should.
func (d *demo) operate(r *relay, command, wanted string) {
	out, _ := r.try("%s %s --socket %s", d.binary, command, r.socket())
	fmt.Printf("%s$ softwired %s\n%s", r.name, command, out)
	if !strings.Contains(out, wanted) {
		d.fatalf("that should have said %q", wanted)
	}
}

func (d *demo) withFleet(repo string) {
	d.say("Building: three relays with one etcd, behind routers that hear of them from BIRD")
	n := d.network()
	n.server.serve()
	c := n.fleet(repo)
	r := c.relays[0]
	apply := func(text, wanted string) {
		d.check(os.WriteFile(r.path("fleet.toml"), []byte(text), 0o600))
		d.operate(r, "fleet apply --watch 3s fleet.toml", wanted)
	}
	d.operate(r, "fleet status", "NOT HEALTHY")

	d.say("The first config; a subscriber then starts to ping, and never stops")
	apply(taygaDomain, "applied as revision 1")
	n.awaitPaths(len(c.relays))
	host := n.taygaHome().host
	host.sh("ping -c 3 -i 0.2 -w 20 %s", server4)
	ping := host.start("ping", "-q", "-c", "30000", "-i", "0.02", server4)

	d.say("A good change: one more pool")
	apply(taygaDomain+newPool, "applied as revision 2")
	d.await("the new route", func() bool {
		return strings.Count(n.upstream.sh("ip route show 198.18.4.0/24"), "via") == len(c.relays)
	})
	d.show(n.upstream, "ip route show 198.18.4.0/24")

	d.say("A bad one: it would give every subscriber other ports")
	apply(taygaDomain+"psid_offset = 4\n"+newPool, "refused, and no relay has changed")

	d.say("One that looks harmless, and drops traffic")
	apply(taygaDomain+newPool+dropsPings, "rolled back on every relay")

	d.say("Where that leaves the fleet")
	d.operate(c.relays[1], "fleet history", "revision 2")
	d.operate(c.relays[2], "fleet status", "revision 2")
	d.show(host, "ping -q -c 3 -i 0.2 -w 10 %s", server4)

	d.say("The subscriber's pings, of which the last change took about a second's worth")
	_ = ping.stop(syscall.SIGINT)
	fmt.Print(ping.output())
}

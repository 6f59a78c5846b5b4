//go:build linux

package vm

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"softwired/internal/api"
)

// The CE has the address 192.0.2.18 and PSID 3 in this domain.
const domain = `
[[domain]]
name = "residential"
mode = "map-e"
br_address = "2001:db8:ffff::1"
[[domain.rule]]
ipv4_prefix = "192.0.2.0/24"
ipv6_prefix = "2001:db8::/44"
ea_length = 12
`

const server4, server6 = "203.0.113.2", "[2001:db8:eeee:3::2]"

// buildNetwork makes all but the relay's links. The CE is the kernel's own: ip6tnl behind its NAT, and sit for 6rd.
func (g *guest) buildNetwork() {
	g.sh(`tar -xf /dev/vdb -C /; head -c 2000000 /dev/urandom >/srv/noise
for name in router server ce; do
	ip netns add $name
	ip netns exec $name sysctl -q net.ipv6.conf.default.accept_dad=0 net.ipv4.conf.all.rp_filter=0 \
		net.ipv4.conf.default.rp_filter=0
	ip -n $name link set lo up
done
for n in $(seq 0 %d); do
	ip link set $(ls /sys/bus/pci/devices/0000:00:$(printf %%x $((0x18 + n))).0/virtio*/net) netns router name p$n
done`, cables-1)
	g.in("router",
		`sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 \
				net.ipv4.conf.all.ignore_routes_with_linkdown=1 net.ipv6.conf.all.ignore_routes_with_linkdown=1
for name in server ce; do ip link add $name up mtu 1540 type veth peer name router mtu 1540 netns $name; done
ip address add 203.0.113.1/24 dev server; ip address add 2001:db8:eeee:3::1/64 dev server
ip address add 10.0.0.1/24 dev ce; ip address add 2001:db8:eeee:c::1/64 dev ce;
ip route add 2001:db8:1:2300::/56 via 2001:db8:eeee:c::2`)
	g.in("server", `ip link set router up mtu 1500; ip address add 203.0.113.2/24 dev router;
		ip address add 2001:db8:eeee:3::2/64 dev router
ip route add default via 203.0.113.1; ip route add default via 2001:db8:eeee:3::1; busybox httpd -h /srv`)
	g.in("ce",
		`ip link set router up; ip address add 10.0.0.2/24 dev router; ip address add 2001:db8:eeee:c::2/64 dev router
ip route add 172.16.0.0/16 via 10.0.0.1; ip route add 2001:db8:ffff::/64 via 2001:db8:eeee:c::1
ip address add 2001:db8:1:2300:0:c000:212:3/128 dev lo
ip link add mape up mtu 1452 type ip6tnl mode ipip6 local 2001:db8:1:2300:0:c000:212:3 remote 2001:db8:ffff::1
ip address add 192.168.1.1/32 dev mape; ip route add default dev mape
nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority srcnat; }
	add rule ip nat out oifname mape meta l4proto { tcp, udp, icmp } snat to 192.0.2.18:1216-1279'
ip link add sixrd up mtu 1480 type sit local 10.0.0.2 ttl 64;
ip tunnel 6rd dev sixrd 6rd-prefix 3fff::/32 6rd-relay_prefix 10.0.0.0/8
ip address add 3fff:0:0:200::1/32 dev sixrd; ip route add ::/0 via ::172.16.255.1 dev sixrd onlink`)
}

// unwire stops the relay, which must give back every buffer, and undoes what a test did to the router.
func (g *guest) unwire() {
	if g.Failed() {
		out, _ := g.try("softwired status || true; journalctl -u softwired -n 25 -o cat; ip -n router route; " +
			"ip -n router -6 route; ip -n router neighbour")
		g.Log(out)
	}
	_, last, _ := strings.Cut(g.sh("systemctl stop softwired; journalctl --sync; journalctl -u softwired -n 8 -o cat"),
		`"mbufs_not_returned":`)
	var kept int
	if _, err := fmt.Sscanf(last, " %d", &kept); err != nil || kept > 0 {
		g.Errorf("%d buffers were not given back: %v", kept, err)
	}
	g.in("router", `nft flush ruleset
for kind in vlan bond; do ip -brief link show type $kind | sed 's/[@ ].*//' | xargs -rn 1 ip link delete; done
for n in $(seq 0 %d); do ip link set p$n down; ip address flush dev p$n; done
ip route flush root 192.0.2.0/24; ip -6 route flush root 2001:db8:ffff::/64`, cables-1)
}

// link returns the keys of a link to the router, on subnet n of each family.
func link(n int, more string, args ...any) string {
	return fmt.Sprintf(`ipv4 = "198.51.%d.1/24"
ipv4_gateway = "198.51.%[1]d.2"
ipv6 = "2001:db8:eeee:%[1]d::1/64"
ipv6_gateway = "2001:db8:eeee:%[1]d::2"
`, n) + fmt.Sprintf(more, args...) + "\n"
}

func stick(name string) string {
	return fmt.Sprintf("[[link]]\nname = %q\ncarries = [\"internet\", \"access\"]\n", name)
}

// raise gives the router its end of subnet n.
func (g *guest) raise(iface string, n int) {
	g.in("router", "ip link set %s up; ip address add 198.51.%d.2/24 dev %[1]s; "+
		"ip address add 2001:db8:eeee:%[2]d::2/64 dev %[1]s", iface, n)
}

// route has the router send the pool to the relay on one subnet, and its tunnels on another.
func (g *guest) route(internet, access int) {
	g.in("router", "ip route add 192.0.2.0/24 via 198.51.%d.1; ip route add 2001:db8:ffff::1 via 2001:db8:eeee:%d::1",
		internet, access)
}

// config returns a whole config. Its workers sleep when idle, since the guest's cores are not real ones.
func config(lcores, links string) string {
	return fmt.Sprintf("[dpdk]\nlcores = [%s]\nidle_sleep = \"1ms\"\n[management]\nmetrics = \"127.0.0.1:9464\"\n%s%s",
		lcores, links, domain)
}

// mend does what check --host says of each fault, until there is none.
func (g *guest) mend(check string) {
	out, ok := g.try("%s", check)
	lines := strings.Split(out, "\n")
	for i, line := range lines {
		if strings.HasPrefix(line, "FAULT") {
			g.sh("%s", strings.TrimPrefix(strings.TrimSpace(lines[i+1]), "mend with: "))
		}
	}
	if !ok {
		g.sh("%s", check)
	}
}

// start starts the relay, and waits until all is well.
func (g *guest) start(config string) {
	g.launch(config)
	g.awaitState("", "")
}

func (g *guest) launch(config string) {
	g.sh("cat >/etc/softwired/softwired.toml <<'END'\n%s\nEND", config)
	g.mend("softwired check --host")
	// Each config is that of a new relay, which would otherwise keep to the one that it last ran.
	g.sh("rm -f /var/lib/softwired/state.db; systemctl reset-failed softwired; systemctl start softwired")
}

func (g *guest) status() (s api.Status) {
	out, _ := g.try("curl -s --unix-socket /run/softwired/softwired.sock http://relay/v1/status")
	_ = json.Unmarshal([]byte(out), &s) // a relay that is away is not healthy
	return s
}

// awaitState waits for a problem and a warning with these words, or with none, for there to be none.
func (g *guest) awaitState(problem, warning string) {
	g.Helper()
	g.await(fmt.Sprintf("the problem %q and the warning %q", problem, warning), func() bool {
		s := g.status()
		warnings := strings.Join(slices.DeleteFunc(s.Warnings, func(w string) bool {
			return strings.Contains(w, "nearly all")
		}), ";")
		return s.Healthy == (problem == "") && strings.Contains(strings.Join(s.Problems, ";"), problem) &&
			(warnings == "") == (warning == "") && strings.Contains(warnings, warning)
	})
}

func (g *guest) contains(text string, parts ...string) {
	g.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			g.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// carries checks pings, small and in fragments, and a download.
func (g *guest) carries(server string) {
	g.Helper()
	g.in("ce", "for size in 56 3000; do ping -q -c 2 -i 0.2 -w 60 -s $size %s; done; "+
		"curl -fsSm 120 http://%s/noise | cmp - /srv/noise", strings.Trim(server, "[]"), server)
}

// during checks that one connection survives what trouble does. The server gives the second half of its
// answer only after that.
func (g *guest) during(trouble func()) {
	g.Helper()
	g.sh(`mkdir -p /srv/cgi-bin; cd /srv; rm -f go-on /tmp/got /tmp/ended
printf '#!/bin/sh\necho; head -c 1000000 ../noise; until [ -e ../go-on ]; do sleep 0.2; done;
tail -c +1000001 ../noise' | install /dev/stdin cgi-bin/halves
(ip netns exec ce curl -fsNm 240 -o /tmp/got http://%s/cgi-bin/halves || true; touch /tmp/ended) &`, server4)
	g.await("the download to start", func() bool { return g.number("stat -c %s /tmp/got || true") > 0 })
	trouble()
	g.sh("touch /srv/go-on; until [ -e /tmp/ended ]; do sleep 0.2; done; cmp /tmp/got /srv/noise")
}

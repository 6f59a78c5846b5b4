//go:build linux

package main

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/tools/provision/s46"

	"golang.org/x/net/dns/dnsmessage"
)

// quickKea makes a Kea config's leases short, and keeps them in memory.
const quickKea = `"Dhcp6": {"renew-timer": 1, "rebind-timer": 2, "preferred-lifetime": 3, "valid-lifetime": 4,
	"lease-database": {"type": "memfile", "persist": false}, "server-id": {"type": "LL", "persist": false},
	"loggers": [{"name": "kea-dhcp6", "severity": "INFO", "output_options": [{"output": "stdout"}]}],`

func (n *network) kea6(config string) *process {
	n.await("the link", func() bool { return strings.Contains(n.access.sh("ip -6 address show dev ce0"), "fe80") })
	return n.access.kea("kea-dhcp6", n.write("kea6.json", "%s", strings.Replace(config, `"Dhcp6": {`, quickKea, 1)))
}

func (n *network) plan(mode, ipv4, ipv6, format string) string {
	relay := map[string]string{
		"map-e":     "--br-address " + brAddress,
		"divi-pd-e": "--br-address " + brAddress,
		"4rd-t":     "--aftr-prefix 2001:db8:ffff::/64",
	}[mode]
	if relay == "" {
		relay = "--dmr 2001:db8:ffff::/64"
	}
	return n.access.sh("%s plan --mode %s --ipv4 %s --ipv6 %s --ports 3000 %s --kea-interface ce0 --format %s",
		binary, mode, ipv4, ipv6, relay, format)
}

func TestDHCPv6BringsThePlan(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"4rd-t", "divi-pd", "divi-pd-e"} {
		t.Run(mode, func(t *testing.T) {
			n := testLab(t).network()
			n.server.serve()
			h := n.ownHome(0)
			n.relay(relayConfig{domains: n.plan(mode, "192.0.2.0/24", "2001:db8::/44", "toml")}, taygaRoutes...)
			n.kea6(n.plan(mode, "192.0.2.0/24", "2001:db8::/44", "kea"))
			n.access.sh("ip route add 2001:db8::/44 via %s", onLink6(0))
			h.configure(`dhcpv6 = "access"`, fmt.Sprintf("[[domain]]\nmode = %q", mode))
			h.launch()
			h.host.transfers(t, server4)
		})
	}
}

func TestTheCEFollowsDHCPv6(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	h := n.ownHome(0)
	first := n.plan("map-t", "192.0.2.0/24", "2001:db8::/44", "kea")
	portless := regexp.MustCompile(`,\s*\{\s*"space": "s46-rule-options"[^}]*\}`).ReplaceAllString(first, "")
	kea := n.kea6(portless)
	h.configure(`dhcpv6 = "access"`, "[[domain]]\nmode = \"map-t\"")
	h.launch()
	if h.status().PortCount != 4032 || portless == first {
		t.Errorf("with no port parameters it has %d ports", h.status().PortCount)
	}
	n.await("renewals", func() bool { return strings.Count(kea.output(), "PD_LEASE_RENEW") >= 2 })

	n.write("kea6.json", "%s",
		strings.Replace(strings.Replace(first, `"0, 12, 24,`, `"0, 40, 24,`, 1), `"Dhcp6": {`, quickKea, 1))
	_ = kea.stop(syscall.SIGTERM)
	kea = n.access.kea("kea-dhcp6", n.path("kea6.json"))
	n.await("a warning", func() bool { return strings.Contains(h.output(), "ignoring DHCPv6 options") })
	if strings.Contains(h.output(), "softwire down") {
		t.Error("bad options, or a renewal, took the softwire down")
	}

	_ = kea.stop(syscall.SIGTERM)
	n.server.serve()
	n.relay(relayConfig{domains: n.plan("map-t", "198.18.0.0/24", "2001:db8:10::/44", "toml")}, "198.18.0.0/24",
		"^2001:db8:ffff::/64")
	n.kea6(n.plan("map-t", "198.18.0.0/24", "2001:db8:10::/44", "kea"))
	n.access.sh("ip route add 2001:db8:10::/44 via %s", onLink6(0))
	n.await("the new prefix", func() bool {
		s := h.status()
		return s.Holder != nil && s.IPv4.String() == "198.18.0.0"
	})
	_, seen := h.host.fetch("GET", "http://"+server4+"/whoami", nil)
	contains(t, seen, "198.18.0.0:")
}

func keaWith(options string) string {
	return `{"Dhcp6": {"interfaces-config": {"interfaces": ["ce0"]}, "subnet6": [{"id": 1,
		"subnet": "2001:db8::/40", "interface": "ce0",
		"pd-pools": [{"prefix": "2001:db8:7::", "prefix-len": 56, "delegated-len": 56}],
		"option-data": [` + options + `]}]}}`
}

const homeMAC = "02:00:5e:00:53:01"

// Real Kea serves what provision wrote for a running relay, and tshark says what the bytes mean.
func TestProvisionedHomes(t *testing.T) {
	t.Parallel()
	const keys = "[[domain.rule]]\nipv4_prefix = \"192.0.2.0/24\"\nipv6_prefix = \"2001:db8::/44\"\nea_length = 12\n" +
		"psid_offset = 4\n"
	const ofRule = "EA-bit length: 12|IPv4 prefix: 192.0.2.0|IPv6 prefix length: 44|Offset: 4|"
	for mode, c := range map[string]struct{ keys, homes, dissected string }{
		"map-t": {"dmr = \"2001:db8:ffff::/64\"\n" + keys, "", ofRule + "MAP-T Container|prefix: 2001:db8:ffff::"},
		"map-e": {viaBR + "\n" + keys, "", ofRule + "MAP-E Container|BR address: " + brAddress},
		"lw4o6": {
			viaBR + `
			binding = [{ipv4 = "192.0.2.18", psid = 3, psid_length = 4, ipv6 = "2001:db8:7::c000:212:3"}]`,
			"2001:db8:7::/56," + homeMAC, "Lightweight 4over6 Container|192.0.2.18|PSID length: 4|PSID: 3",
		},
	} {
		t.Run(mode, func(t *testing.T) {
			n := testLab(t).network()
			n.server.serve()
			h := n.ownHome(0)
			h.ce.sh("ip link set access address %s", homeMAC)
			sniffer := n.access.start("tshark", "-li", "ce0", "-f", "udp dst port 546", "-O", "dhcpv6", "-c", "1")
			r := n.relay(relayConfig{domains: fmt.Sprintf("[[domain]]\nname = \"d\"\nmode = %q\n%s", mode, c.keys)},
				taygaRoutes...)
			r.write("pools.csv", "link,prefix,interface\n2001:db8:eeee:c0::/64,2001:db8::/44,ce0\n")
			r.write("homes.csv", "prefix,mac\n%s\n", c.homes)
			n.kea6(r.mustCLI("provision kea --pools pools.csv --homes homes.csv"))
			contains(t, r.mustCLI("provision check kea6.json"), "agrees")
			n.access.sh("ip route add 2001:db8::/44 via %s", onLink6(0))
			n.await("tshark", func() bool { return strings.Contains(sniffer.output(), "Capture started") })
			h.configure(`dhcpv6 = "access"`, fmt.Sprintf("[[domain]]\nmode = %q", mode))
			h.launch()
			h.host.transfers(t, server4)
			_ = sniffer.wait()
			contains(t, sniffer.output(), strings.Split(c.dissected, "|")...)
		})
	}
}

// resolveAllTo answers one DNS query with an address, whatever the name.
func (n *node) resolveAllTo(address netip.Addr) {
	conn := must(n, func() (net.PacketConn, error) { return net.ListenPacket("udp6", "[2001:db8:53::1]:53") })
	go func() {
		defer conn.Close()
		_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
		buffer := make([]byte, 1500)
		size, from, err := conn.ReadFrom(buffer)
		var m dnsmessage.Message
		if err != nil || m.Unpack(buffer[:size]) != nil {
			return
		}
		m.Response = true
		m.Answers = []dnsmessage.Resource{{
			Header: dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET},
			Body:   &dnsmessage.AAAAResource{AAAA: address.As16()},
		}}
		answer, _ := m.Pack()
		_, _ = conn.WriteTo(answer, from)
	}()
}

func TestThe4over6Initiator(t *testing.T) {
	t.Parallel()
	t.Run("as a host", func(t *testing.T) {
		n := testLab(t).network()
		n.server.serve()
		h := n.ownHome(0)
		r := n.newRelay(0, relayConfig{domains: lwDomain + dhcpKeys})
		r.dhcpServer(4, "")
		r.boot(lwRoutes...)
		h.configure(fmt.Sprintf("prefix = %q\nhost = true", onLink6(0)), "[[domain]]\nmode = \"4over6\"\n"+viaBR)
		h.launch()
		h.ce.transfers(t, server4)
		r.await("renewals", func() bool { return strings.Count(r.output(), "\tbound") >= 3 })
		h.ce.pings(t, server4)
		contains(t, h.ce.sh("cat /proc/sys/net/ipv4/ip_forward"), "0")
		_ = h.stop(syscall.SIGTERM)
		r.await("the release", func() bool { return strings.Contains(r.output(), "released") })
	})
	t.Run("as a router that is told the relay's name", func(t *testing.T) {
		r, _ := dhcpLab(t, 600, "")
		n := r.net
		h := n.ownHome(0)
		n.kea6(keaWith(`{"name": "aftr-name", "data": "relay.example.net"},
			{"name": "dns-servers", "data": "2001:db8:53::1"}`))
		n.access.sh("ip address add 2001:db8:53::1/128 dev lo")
		n.access.sh("ip route add 2001:db8:7::/56 via %s", onLink6(0))
		n.write("hosts", "127.0.0.1 localhost\n")
		n.write("resolv.conf", "nameserver 127.0.0.1\n")
		n.binary = n.write("with-hosts", "#!/bin/sh\nexec unshare --mount sh -c 'mount --bind hosts /etc/hosts && "+
			"mount --bind resolv.conf /etc/resolv.conf && exec \"$0\" \"$@\"' %s \"$@\"\n", binary)
		n.check(os.Chmod(n.binary, 0o755))
		h.configure(`dhcpv6 = "access"`, "[[domain]]\nmode = \"4over6\"")
		h.process = h.ce.start(n.binary, "ce", "--config", h.configPath())
		n.await("the name to fail", func() bool { return strings.Contains(h.output(), "relay.example.net") })
		n.await("the status", func() bool { return strings.Contains(h.status().Waiting, "AFTR's name") })
		n.access.resolveAllTo(netip.MustParseAddr(brAddress))
		n.await("a lease", func() bool { return h.status().Holder != nil })
		h.host.transfers(t, server4)
	})
	t.Run("as a host with an address from DHCPv6", func(t *testing.T) {
		r, _ := dhcpLab(t, 600, "")
		h := r.net.ownHome(0)
		r.net.access.sh("ip address add 2001:db8:7::1/64 dev ce0")
		r.net.kea6(
			`{"Dhcp6": {"interfaces-config": {"interfaces": ["ce0"]}, "subnet6": [{"id": 1,
				"subnet": "2001:db8:7::/64", "interface": "ce0",
			"pools": [{"pool": "2001:db8:7::100-2001:db8:7::100"}]}]}}`)
		h.configure("dhcpv6 = \"access\"\nhost = true", "[[domain]]\nmode = \"4over6\"\n"+viaBR)
		h.launch()
		h.ce.transfers(t, server4)
		if r.list()[0].IPv6 != "2001:db8:7::100" {
			t.Errorf("%+v", r.list())
		}
	})
}

func TestEachCEHearsOfAThousandRules(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	h := n.ownHome(0)
	other := n.b4("3fff:0:3e70::6443:e700:0") // the first subscriber of the last rule
	// Another's server may send what provision refuses to, in a reply that must be fragmented.
	told := s46.Container{BRs: []netip.Addr{netip.MustParseAddr(brAddress)}}
	for i := range 1000 {
		told.Rules = append(told.Rules, s46.Rule{
			IPv4Prefix: netip.MustParsePrefix(fmt.Sprintf("100.%d.%d.0/24", 64+i>>8, i&255)),
			IPv6Prefix: netip.MustParsePrefix(fmt.Sprintf("3fff:0:%x0::/44", i)), EALength: 12, IsForwarding: true,
		})
	}
	option := fmt.Sprintf(`{"name": "s46-cont-mape", "csv-format": false, "data": "%x"}`, told.Value())
	n.kea6(strings.Replace(keaWith(option), "2001:db8:7::", "3fff::", 1))
	h.configure(`dhcpv6 = "access"`, "[[domain]]\nmode = \"map-e\"")
	h.launch()
	_, _ = h.host.udp(0).WriteToUDPAddrPort(nil, netip.MustParseAddrPort("100.67.231.0:1024"))
	_ = other.tunnel.SetReadDeadline(time.Now().Add(10 * time.Second))
	if _, err := other.tunnel.Read(make([]byte, 100)); err != nil {
		t.Errorf("nothing came straight to the other subscriber: %v", err)
	}
}

func Test6rdFromDHCPv4(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	h := n.ownHome(0)
	n.access.raise("ce0", "10.1.0.1/24")
	h.ce.sh("ip address add 10.1.0.2/24 dev access; ip -6 route del default; ip route add default via 10.1.0.1")
	plan := func(format string) string {
		return n.access.sh("%s plan --mode 6rd --ipv4 10.1.0.0/16 --ipv6 3fff::/32 --br-address 172.16.255.1 "+
			"--kea-interface ce0 --format %s", binary, format)
	}
	n.relay(relayConfig{domains: plan("toml")}, "3fff::/20", "^172.16.255.1/32")
	n.access.kea("kea-dhcp4",
		n.write("kea4.json", "%s",
			strings.Replace(plan("kea"), `"Dhcp4": {`,
				`"Dhcp4": {"lease-database": {"type": "memfile", "persist": false},
		"loggers": [{"name": "kea-dhcp4", "severity": "INFO", "output_options": [{"output": "stdout"}]}],`, 1)))

	h.configure(`dhcpv6 = "access"`, "[[domain]]\nmode = \"6rd\"")
	out, _ := h.ce.try("%s check %s", binary, h.configPath())
	contains(t, out, `DHCPv6 has no option for 6rd; write dhcpv4 = "access"`)
	h.configure(`dhcpv4 = "access"`, "[[domain]]\nmode = \"6rd\"")
	h.launch()
	h.number6(netip.MustParsePrefix("3fff:0:0:200::/56"))
	h.host.transfers(t, server6)

	h.ce.sh("ip address del 10.1.0.2/24 dev access; ip address add 10.1.0.3/24 dev access; " +
		"ip route add default via 10.1.0.1")
	n.await("the new prefix", func() bool {
		s := h.status()
		return s.Holder != nil && s.IPv6Prefix.String() == "3fff:0:0:300::/56"
	})
}

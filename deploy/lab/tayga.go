//go:build linux

package main

// The subscriber 2001:db8:1:2300::/56 has the EA bits 0x123: address 18, PSID 3.
const (
	taygaDomain = `
[[domain]]
name = "residential"
mode = "map-t"
dmr = "2001:db8:ffff::/64"

[[domain.rule]]
ipv4_prefix = "192.0.2.0/24"
ipv6_prefix = "2001:db8::/44"
ea_length = 12
`
	taygaPrefix = "2001:db8:1:2300::/56"
	tayga4      = "192.0.2.18"
	tayga6      = "2001:db8:1:2300:0:c000:212:3"
	taygaPorts  = "1216-1279" // the first range of PSID 3
)

var taygaRoutes = []string{"192.0.2.0/24", "^2001:db8:ffff::/64"}

// A home is a CE and one host on its LAN.
type home struct{ ce, host *node }

// taygaHome adds a MAP-T CE that shares no code with the relay: TAYGA behind the kernel's NAT.
func (n *network) taygaHome() home {
	h := home{ce: n.router("ce"), host: n.node("host")}
	join(n.access, "2001:db8:eeee:c::1/64", h.ce, "2001:db8:eeee:c::2/64")
	join(h.ce, "192.168.1.1/24", h.host, "192.168.1.2/24")
	n.access.sh("ip route add %s via 2001:db8:eeee:c::2", taygaPrefix)
	h.host.sh("ip route add default via 192.168.1.1")
	h.ce.sh("ip route add default via 2001:db8:eeee:c::1")
	h.ce.tayga()
	h.ce.sh(`nft -f - <<END
table ip nat {
	chain out {
		type nat hook postrouting priority srcnat
		oifname "tayga" meta l4proto { tcp, udp, icmp } snat to %s:%s
	}
}
END`, tayga4, taygaPorts)
	return h
}

func (n *node) tayga() *process {
	config := n.write("tayga.conf", "tun-device tayga\nipv4-addr 192.168.255.1\nipv6-addr 2001:db8:1:2300::1\n"+
		"prefix 2001:db8:ffff::/64\nmap %s %s\n", tayga4, tayga6)
	n.sh("tayga --config %s --mktun; ip link set tayga up; ip route add default dev tayga; "+
		"ip route add 2001:db8:1:2300::/64 dev tayga", config)
	p := n.start("tayga", "--config", config, "--nodetach")
	n.await("TAYGA to start", func() bool {
		_, err := n.try("ip link show tayga | grep -q LOWER_UP")
		return err == nil
	})
	return p
}

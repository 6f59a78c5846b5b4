//go:build linux

package vm

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// TestGuest boots once. The first step installs the package, and the others need that.
func TestGuest(t *testing.T) {
	g := boot(t)
	g.buildNetwork()
	for i, step := range []struct {
		name string
		run  func(*guest)
	}{
		{"the manual, on e1000e", followTheManual},
		{"an LACP bond", lacp},
		{"two routers, with BIRD", twoRouters},
		{"VLANs on vmxnet3, 6rd and ISATAP", vlans},
		{"an active-backup bond", activeBackup},
		{"virtio with two queues", virtio},
		{"a NIC that stays with the kernel", throughTheKernel},
		{"the remote API, within the unit's limits", remoteAPI},
		{"the tester, and two workers on igb", testerOnIGB},
		{"a virtual function that is reset", virtualFunction},
	} {
		if !t.Run(step.name, func(t *testing.T) {
			g.T = t
			defer g.unwire()
			step.run(g)
		}) && i == 0 {
			return
		}
	}
}

// followTheManual runs each command of the first section of docs/operations.md, and then has a bad night.
func followTheManual(g *guest) {
	manual, err := os.ReadFile("../../docs/operations.md")
	if err != nil {
		g.Fatal(err)
	}
	ports := "[port.internet]\n" + link(100, "device = %q", pci(e1000eA)) + "[port.access]\n" +
		link(6, "device = %q", pci(e1000eB))
	g.sh("cat >/tmp/wanted <<'END'\n%s\nEND\necho 'cat /tmp/wanted >\"$1\"' | sed '1i#!/bin/sh' | install /dev/stdin "+
		"/usr/local/bin/editor", config("2", ports))
	g.raise("p0", 100)
	g.raise("p1", 6)
	var last string
	for _, match := range regexp.MustCompile(`(?m)^ {7}(\S.*)$`).FindAllStringSubmatch(
		strings.Split(string(manual), "\n## ")[1], -1) {
		switch command := match[1]; {
		case command == "make deb": // make test-vm has done that
		case strings.HasPrefix(command, "ip "):
			g.in("router", "%s", command)
		case strings.Contains(command, "--host"):
			g.mend(command)
		case strings.HasSuffix(command, " status"):
			g.awaitState("", "")
			last = g.sh("%s", command)
		default:
			g.sh("cd /; export SUDO_EDITOR=/usr/local/bin/editor; %s", command)
		}
	}
	g.contains(last, ": healthy", "up, 1 Gbit/s")
	g.carries(server4)
	g.contains(g.sh("curl -s 127.0.0.1:9464/metrics"),
		`softwired_port_driver_stat{name="rx_good_packets",port="internet"}`)

	g.during(func() {
		g.plug(e1000eB, false)
		g.awaitState("the access port's link is down", "")
		g.plug(e1000eB, true)
		g.awaitState("", "")
	})
	g.during(func() {
		g.sh("systemctl kill --signal KILL softwired")
		g.await("systemd to restart the relay", func() bool {
			return g.number("systemctl show --value -p NRestarts softwired") == 1
		})
		g.awaitState("", "")
	})

	// A fault that keeps it from starting may pass, however long that takes.
	g.sh("cd /etc/softwired; mv softwired.toml away.toml; systemctl kill --signal KILL softwired")
	g.await("more failures than systemd allows by default", func() bool {
		return g.number("systemctl show --value -p NRestarts softwired") > 8
	})
	g.sh("cd /etc/softwired; mv away.toml softwired.toml")
	g.awaitState("", "")
}

func lacp(g *guest) {
	g.in("router", "ip link add bond0 type bond mode 802.3ad miimon 100 lacp_rate fast; ip link set p0 master bond0; "+
		"ip link set p1 master bond0")
	g.raise("bond0", 100)
	g.route(100, 100)
	g.start(config("2", stick("switch")+link(100, "devices = [%q, %q]\nbond = \"lacp\"", pci(e1000eA), pci(e1000eB))))
	g.await("the switch to use both members", func() bool {
		return strings.Contains(g.in("router", "cat /proc/net/bonding/bond0"), "Number of ports: 2")
	})
	g.contains(g.sh("softwired status"), "switch lacp bond up, 2 Gbit/s", pci(e1000eB)+" up, active")
	g.carries(server4)
	for _, cable := range []int{e1000eA, e1000eB} {
		g.during(func() {
			g.plug(cable, false)
			g.awaitState("", pci(cable)+" is down")
			g.contains(g.sh("curl -s 127.0.0.1:9464/metrics"),
				fmt.Sprintf(`softwired_bond_member_up{member=%q,port="switch"} 0`, pci(cable)))
		})
		g.plug(cable, true)
		g.awaitState("", "")
	}

	// With links that are up and a switch that has no LACP, it must not call itself healthy.
	g.in("router", "ip link delete bond0; ip link set p0 up; ip link set p1 up")
	g.sh("systemctl restart softwired")
	g.awaitState(`link "switch" is down`, "has not agreed on LACP")
}

const routerBIRD = `router id 10.0.0.1;
protocol device { scan time 1; }
protocol kernel { ipv4 { export all; }; merge paths on; }
protocol kernel { ipv6 { export all; }; merge paths on; }
protocol bfd { interface "*" { interval 1 s; multiplier 4; }; }
template bgp relay { local as 64496; bfd on; connect delay time 1; error wait time 1, 2;
ipv4 { import all; export none; extended next hop on; }; ipv6 { import all; export none; }; }
protocol bgp from relay { neighbor 2001:db8:eeee:a::1 as 64512; }
protocol bgp from relay { neighbor 2001:db8:eeee:b::1 as 64512; }`

// twoRouters runs the example of that name, and BIRD's. One kernel plays both routers.
func twoRouters(g *guest) {
	g.in("router",
		`ip link add bond0 type bond mode 802.3ad miimon 100 lacp_rate fast; ip link set p0 master bond0;
			ip link set p1 master bond0
ip link set bond0 up; ip address add 198.51.100.0/31 dev bond0; ip address add 2001:db8:eeee:a::/127 dev bond0
ip link set p2 up; ip address add 2001:db8:eeee:b::/127 dev p2`)
	links, _, _ := strings.Cut(g.sh("cat /deploy/examples/two-routers.toml"), "[[domain]]")
	g.start(config("2", strings.NewReplacer("0000:3b:00.0", pci(e1000eA), "0000:3b:00.1", pci(e1000eB), "0000:5e:00.0",
		pci(vmxnet3A)).Replace(links)))
	g.sh("cat >/tmp/router.conf <<'END'\n%s\nEND\nip netns exec router bird -c /tmp/router.conf -s /tmp/router.ctl; "+
		"bird -c /deploy/bird/two-routers.conf -s /tmp/relay.ctl", routerBIRD)
	defer g.sh("birdc -s /tmp/router.ctl down; birdc -s /tmp/relay.ctl down")
	awaitPaths := func(want int) {
		g.await(fmt.Sprint(want, " paths each way"), func() bool {
			return strings.Count(g.in("router", "ip route show 192.0.2.0/24; ip -6 route show 2001:db8:ffff::1"),
				"via") == 2*want
		})
	}
	awaitPaths(2)
	g.carries(server4)
	g.during(func() {
		g.plug(e1000eA, false)
		g.plug(e1000eB, false)
		g.awaitState("", `link "router-a" is down`)
		awaitPaths(1)
	})
	g.plug(e1000eA, true)
	g.plug(e1000eB, true)
	awaitPaths(2)

	g.sh("ip link set sw-a down; ip link set sw-b down")
	awaitPaths(0)
	g.sh("ip link set sw-a up; ip link set sw-b up")
	awaitPaths(2)
}

const sixRD = `[[domain]]
name = "6rd"
mode = "6rd"
br_address = "172.16.255.1"
[[domain.rule]]
ipv6_prefix = "3fff::/32"
ipv4_prefix = "10.0.0.0/8"
`

const isatap = `
[[domain]]
name = "isatap"
mode = "sam"
br_address = "172.16.255.2"
[[domain.rule]]
global_prefix = "2001:db8:15a:0:0:5efe::/96"
transit_prefix = "0.0.0.0/0"
`

func vlans(g *guest) {
	g.in("router", "ip link set p2 up; for id in 10 20; do ip link add link p2 name v$id type vlan id $id; done")
	g.raise("v10", 10)
	g.raise("v20", 20)
	g.route(10, 20)
	g.in("router", "ip route add 3fff::/32 via 2001:db8:eeee:10::1; ip route add 172.16.255.1 via 198.51.20.1")
	g.start(config("2", "[port.internet]\n"+link(10, "device = %q\nvlan = 10", pci(vmxnet3A))+"[port.access]\n"+
		link(20, "device = %q\nvlan = 20", pci(vmxnet3A))+sixRD+isatap))
	g.carries(server4)
	g.carries(server6)

	// The kernel as an ISATAP host, which learns its address and its router from one solicitation.
	g.in("router", "ip route add 2001:db8:15a::/64 via 2001:db8:eeee:10::1; ip route add 172.16.255.2 via 198.51.20.1")
	g.in("ce", `ip link delete sixrd; ip tunnel add is0 mode isatap local 10.0.0.2 ttl 64; ip link set is0 up
ip tunnel prl prl-default 172.16.255.2 dev is0; rdisc6 -1 -w 5000 fe80::5efe:ac10:ff02 is0`)
	g.carries(server6)
	g.contains(g.in("ce", "ip -6 address show dev is0"), "2001:db8:15a::5efe:a00:2/64")
	if s := g.status(); s.Buffers.InUse > s.Buffers.Total*3/4 {
		g.Errorf("%+v", s.Buffers)
	}
}

func activeBackup(g *guest) {
	g.in("router",
		"ip link add name switch type bridge; ip link set p0 master switch up; ip link set p1 master switch up")
	defer g.in("router", "ip link delete switch")
	g.raise("switch", 100)
	g.route(100, 100)
	g.start(config("2",
		stick("switch")+link(100, "devices = [%q, %q]\nbond = \"active-backup\"", pci(e1000eA), pci(e1000eB))))
	active := e1000eA
	if !g.status().Ports[0].Members[0].Active {
		active = e1000eB
	}
	defer g.plug(active, true)
	g.during(func() {
		g.plug(active, false)
		g.awaitState("", pci(active)+" is down")
	})
}

// virtio has two next hops, and loses each. Its pool is in the link's own subnet, so the router has no route for that.
func virtio(g *guest) {
	g.in("router",
		`ip link set p4 up; ip address add 2001:db8:eeee:4::2/64 dev p4;
			ip route add 2001:db8:ffff::1 via 2001:db8:eeee:4::1
for host in 2 3; do ip link add link p4 name hop$host up type macvlan;
ip address add 192.0.3.$host/23 dev hop$host metric $host; done
sysctl -q net.ipv4.conf.all.arp_ignore=1`)
	defer g.in("router", "for host in 2 3; do ip link delete hop$host; done")
	g.start(config("1, 2", stick("routers")+fmt.Sprintf(`device = %q
ipv4 = "192.0.3.1/23"
ipv4_gateway = ["192.0.3.2", "192.0.3.3"]
proxy_arp = true
ipv6 = "2001:db8:eeee:4::1/64"
ipv6_gateway = "2001:db8:eeee:4::2"
`, pci(virtioQueues))))
	g.carries(server4)
	for _, host := range []int{2, 3} {
		g.during(func() {
			g.in("router", "ip link set hop%d down", host)
			g.awaitState("", fmt.Sprintf("gateway 192.0.3.%d does not answer", host))
		})
		g.in("router", "ip link set hop%d up", host)
		g.awaitState("", "")
	}
	g.in("server", "for port in $(seq 2000 2030); do busybox nc -w 1 192.0.2.7 $port </dev/null & done; wait")
	if s := g.status(); len(s.Workers) != 2 || s.Workers[0].Received == 0 || s.Workers[1].Received == 0 {
		g.Errorf("the workers are %+v", s.Workers)
	}
}

func throughTheKernel(g *guest) {
	iface := strings.TrimSpace(g.sh("ls /sys/bus/pci/devices/%s/virtio*/net", pci(kernelNIC)))
	g.in("router", "ip link set p5 mtu 1540")
	g.raise("p5", 100)
	g.route(100, 100)
	g.start(config("2", stick("router")+link(100, "device = %q\nmtu = 1540", iface)))
	g.carries(server4)
	g.contains(g.sh("systemctl stop softwired; cat /sys/class/net/%s/mtu", iface), "1500")

	g.start(config("2", stick("router")+link(100, `device = "net_af_xdp0,iface=%s"`, iface)))
	g.carries(server4)
}

func remoteAPI(g *guest) {
	pem, err := exec.Command("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-keyout", "-",
		"-subj", "/CN=ansible", "-addext", "subjectAltName=IP:127.0.0.1").Output()
	if err != nil {
		g.Fatal(err)
	}
	g.sh("cat >/etc/softwired/all.pem <<'END'\n%sEND", pem)
	const api = "[api]\nlisten = '127.0.0.1:8443'\nadmins = ['ansible']\n" +
		"cert_file = 'all.pem'\nkey_file = 'all.pem'\nca_file = 'all.pem'\n"
	g.launch(config("2", api+stick("router")+link(100, "device = %q", pci(e1000eA))))
	g.await("an answer", func() bool {
		_, ok := g.try("cd /etc/softwired; softwired drain --url 127.0.0.1:8443 --cert all.pem --ca all.pem")
		return ok
	})
	g.contains(g.sh("cat $(grep -l softwired-api /proc/[0-9]*/comm | sed s/comm/status/)"), "65534")
}

//go:build linux

package vm

import (
	"fmt"
	"strings"
)

// testerOnIGB has the NIC's own hash spread the tester's flows over two workers.
func testerOnIGB(g *guest) {
	g.launch(config("1, 2", stick("tester")+link(100, "device = %q", testedNIC)))
	out := g.sh(`sysctl -q vm.nr_hugepages=$(($(sysctl -n vm.nr_hugepages) + 64)); dpdk-devbind.py --bind vfio-pci %s
cd /tmp; softwired-bench run --config /etc/softwired/softwired.toml --device %[1]s --lcores 0 --flows 200 --wait 10s \
	--sizes 64 --directions both --trial 500ms --confirm 0 --repeats 1 --tolerance 0.5 --out igb
cat igb.json`, testerNIC)
	g.contains(out, "17 passed, 0 failed", `"driver": "net_e1000_igb", "mbps": 1000`, `"typical_us"`)

	s := g.status()
	for _, w := range s.Workers {
		if len(s.Workers) != 2 || w.Received < s.Received/4 || w.HandedOff > 0 {
			g.Errorf("of %d frames, the workers have %+v", s.Received, s.Workers)
		}
	}
}

// virtualFunction takes the physical function down and up, upon which its driver resets the NIC.
func virtualFunction(g *guest) {
	const device = "/sys/bus/pci/devices/" + physicalFunction
	physical := strings.TrimSpace(g.sh("ls %s/net", device))
	g.sh("sysctl -q net.ipv6.conf.%s.disable_ipv6=1; echo 0 >%s/sriov_drivers_autoprobe; echo 1 >%[2]s/sriov_numvfs; "+
		"ip link set %[1]s vf 0 mac 02:00:00:00:06:10; ip link set %[1]s up", physical, device)
	function := strings.TrimSpace(g.sh("basename $(readlink %s/virtfn0)", device))
	g.sh("echo 1 >%s/sriov_drivers_autoprobe", device)
	g.raise(fmt.Sprint("p", igbWithFunctions), 100)
	g.route(100, 100)
	g.start(config("2", stick("router")+link(100, "device = %q", function)))
	g.carries(server4)
	g.during(func() {
		g.sh("ip link set %s down; sleep 2; ip link set %[1]s up", physical)
		g.await("the reset", func() bool {
			return strings.Contains(g.sh("journalctl -u softwired -n 20 -o cat"), "was reset, and is in service again")
		})
		g.awaitState("", "")
	})
	if restarts := g.number("systemctl show --value -p NRestarts softwired"); restarts > 0 {
		g.Errorf("the relay was restarted %d times", restarts)
	}
}

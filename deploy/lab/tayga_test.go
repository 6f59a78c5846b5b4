//go:build linux

package main

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"softwired/lcore"
)

func TestTrafficWithTAYGA(t *testing.T) {
	t.Parallel()
	r, h := taygaLab(t, relayConfig{})
	h.host.pings(t, server4)
	h.host.pings(t, internet4(0, 1))
	r.net.access.pings(t, access6(0, 1))
	h.host.transfers(t, server4)
	contains(t, r.net.server.sh("ip route get %s", tayga4), "mtu 1480")
	if !h.host.echoes(server4, 5000) {
		t.Error("a fragmented datagram did not come back")
	}

	// The four hops before the relay are the CE, TAYGA, the CE again and the access router.
	contains(t, h.host.sh("traceroute -n -N 1 -q 1 -w 1 %s", server4), "5 "+internet4(0, 1), "6 "+internet4(0, 2),
		"7 "+server4)
	contains(t, r.net.server.sh("traceroute -n -N 1 -q 1 -w 1 -m 3 -U -p 1216 %s", tayga4), "2 "+internet4(0, 1),
		"3 "+internet4(0, 1))
	r.shutDown(t)
}

func TestPathMTUDiscoveryAcrossTheRelay(t *testing.T) {
	t.Parallel()
	t.Run("a narrow IPv4 link", func(t *testing.T) {
		r, h := taygaLab(t, relayConfig{})
		r.net.upstream.sh("ip route replace 203.0.113.0/24 dev server mtu lock 1300")
		h.host.transfers(t, server4)
		contains(t, h.host.sh("ip route get %s", server4), "mtu 1300")
	})
	t.Run("a narrow IPv6 link", func(t *testing.T) {
		r, h := taygaLab(t, relayConfig{})
		r.net.access.sh("ip route replace %s via 2001:db8:eeee:c::2 mtu lock 1350", taygaPrefix)
		h.host.transfers(t, server4)
		contains(t, r.net.server.sh("ip route get %s", tayga4), "mtu 1330")
	})
}

func TestGatewaysComeAndGo(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	r := n.newRelay(0, relayConfig{domains: taygaDomain})
	r.launch()
	contains(t, r.mustCLI("status"), "NOT HEALTHY", "gateway 198.51.100.2 does not answer")
	r.sh("ip link set inet down")
	contains(t, r.mustCLI("status"), "internet port's link is down")
	_ = r.stop(syscall.SIGKILL) // which leaves a stale socket

	r.boot(taygaRoutes...)
	h := n.taygaHome()
	h.host.pings(t, server4)
	n.upstream.sh("ip link set relay0 address 02:00:00:00:aa:04")
	n.access.sh("ip link set relay0 address 02:00:00:00:aa:06")
	r.await("the new MACs", func() bool { return strings.Count(r.mustCLI("status"), "02:00:00:00:aa:0") == 4 })
	h.host.pings(t, server4)

	n.upstream.sh("ip link set relay0 down")
	r.await("a warning", func() bool { return strings.Contains(r.output(), "gateway 198.51.100.2 does not answer") })
	n.upstream.raise("relay0", internet6(0, 2)+"/64")
	n.upstream.sh("ip route add 192.0.2.0/24 via %s", internet4(0, 1))
	r.await("recovery", func() bool { return r.status().Healthy && strings.Contains(r.output(), "recovered") })
	h.host.pings(t, server4)
	r.shutDown(t)
}

func TestTwoWorkers(t *testing.T) {
	cores := lcore.Cores()
	r, h := taygaLab(t, relayConfig{dpdk: fmt.Sprintf("lcores = [%d, %d]\nidle_sleep = \"200us\"", cores[0], cores[1])})
	for range 16 {
		h.host.transfers(t, server4)
	}
	if s := r.shutDown(t); len(s.Workers) != 2 || min(s.Workers[0].Received, s.Workers[1].Received) < 200 {
		t.Errorf("the workers shared the traffic as %+v", s.Workers)
	}
}

func TestAThousandRulesTakeLittleMemory(t *testing.T) {
	var rules strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&rules,
			"[[domain.rule]]\nipv4_prefix = \"100.%d.%d.0/24\"\nipv6_prefix = \"3fff:%x::/40\"\nea_length = 16\n",
			64+i/256, i%256, i)
	}
	r, h := taygaLab(t, relayConfig{domains: rules.String()})
	h.host.transfers(t, server4)
	if used := r.memory("VmHWM") - r.dpdkMemory(); used > 100 {
		t.Errorf("%.0f MB beyond DPDK's", used)
	}
}

// dpdkMemory returns the megabytes of packet memory that count as the process's, when they are not huge pages.
func (r *relay) dpdkMemory() float64 { return r.memory("RssShmem") }

func TestRunSaysWhyItCannotStart(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	first := n.relay(relayConfig{domains: taygaDomain})
	r := n.newRelay(1, relayConfig{domains: taygaDomain})
	n.server.sh("chmod 777 .; cp %s softwired", binary)
	const nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups"
	for _, c := range []struct{ want, sed, as string }{
		{want: "no PCI device 0000:ee:00.0", sed: "s/net_tap_access,iface=access/0000:ee:00.0/"},
		{want: `[port.access]: device "net_nonsense0"`, sed: "s/net_tap_access,iface=access/net_nonsense0/"},
		{want: "[port.internet]: device is missing", sed: "/net_tap_internet/d"},
		{want: "lcores has 999", sed: "s/^idle_sleep.*/lcores = [999]/"},
		{want: "check eal_args", sed: "s/^idle_sleep.*/eal_args = [\"--nonsense\"]/"},
		{want: "another process is already listening there", sed: "s/relay1.sock/relay0.sock/"},
		{want: "a file that is no socket is in the way", sed: "s/relay1.sock/relay1.toml/"},
		// The cases above have made state_dir as root.
		{want: "state.db: permission denied; run as root", as: nobody},
		{want: "needs CAP_NET_ADMIN; run as root", sed: "s/relay1.state/unused.state/", as: nobody},
	} {
		out, err := r.try("sed '%s' relay1.toml > bad.toml; exec %s ./softwired run --config bad.toml", c.sed, c.as)
		exit, ok := errors.AsType[*exec.ExitError](err)
		if !ok || exit.ExitCode() != 1 || strings.Count(out, "\n") != 1 {
			t.Errorf("%v, and it printed:\n%s", err, out)
		}
		contains(t, out, "softwired: bad.toml: ", c.want)
	}
	first.shutDown(t)
}

//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"softwired/internal/api"
	"softwired/internal/tools/craft"
)

func (r *relay) reloadWith(domains string) {
	r.domains = domains
	r.configure()
	r.mustCLI("reload")
}

func (r *relay) awaitWarning(text string) {
	r.await("a warning that "+text, func() bool {
		return slices.ContainsFunc(r.status().Warnings, func(w string) bool { return strings.Contains(w, text) })
	})
}

func TestBlocksAndFilters(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	r := n.relay(relayConfig{domains: lwDomain + inConfig}, lwRoutes...)
	b := n.b4("2001:db8:9::1")
	online := func() bool { return b.isOnline("192.0.2.9", 2000) }
	contains(t, r.mustCLI("block 192.0.2.9"), "2001:db8:9::1/128 is blocked until block --undo")
	r.refuses(t, "block 192.0.2.10", "has no binding")
	r.reloadWith(r.domains)
	r.shutDown(t)
	r.boot(lwRoutes...)
	if online() || r.status().Dropped["blocked"] == 0 {
		t.Fatal("the block did not outlast a reload and a restart")
	}
	r.mustCLI("block --undo 2001:db8:9::1")
	contains(t, r.mustCLI("block"), "nobody is blocked")
	if !online() {
		t.Fatal("it is still blocked")
	}
	r.mustCLI("block --for 3s 192.0.2.9:2000")
	if online() {
		t.Error("it is not blocked")
	}
	r.await("the block to end", online)

	r.reloadWith(r.domains + "[[filter]]\nname = \"echo\"\ndestination_ports = [7]\naction = \"drop\"\n")
	trace := r.start(r.binary, "trace", "-c", r.configPath(), "--verdict", "filtered", "-n", "1")
	r.await("the trace", func() bool { return !online() && !trace.running() })
	contains(t, trace.output(), `dropped: filtered by filter "echo"`)
	contains(t, r.mustCLI("binding add --domain lw 198.18.0.1 2001:db8::1"), "outside ipv4_pools")
	status := r.mustCLI("status")
	contains(t, status, "filter matched dropped echo")
	if slices.ContainsFunc(strings.Split(status, "\n"), func(line string) bool { return len(line) > 80 }) {
		t.Error(status)
	}
}

func TestADryRunSaysWhoWouldBeHit(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: taygaDomain})
	r.launch()
	r.domains += "psid_offset = 4\n"
	r.configure()
	r.refuses(t, "reload --dry-run", "rule 1: 0 subscribers would lose their address, and 4096 would change")
	if s := r.status(); s.Generation != 1 || s.Reloads != (api.Reloads{}) {
		t.Errorf("it did something: %+v", s)
	}
	r.domains += "nonsense = 1\n"
	r.configure()
	r.refuses(t, "reload --dry-run", "unknown key")
}

func TestTopAndSFlowSeeTheTraffic(t *testing.T) {
	r, h := taygaLab(t, relayConfig{})
	r.sh("mkdir flows")
	collector := r.start("sfcapd", "-b", "127.0.0.1", "-p", "6343", "-w", "flows")
	h.host.pings(t, server4)
	stop := h.host.chatter()
	r.reloadWith(taygaDomain + "[sflow]\ncollector = \"127.0.0.1\"\nsample_rate = 16\n")
	before := r.status().Rules[0]

	var top api.Top
	r.check(json.Unmarshal([]byte(r.mustCLI("top --json --seconds 3")), &top))
	sent, lost := stop()
	after := r.status().Rules[0]
	up := float64(after.Up.Packets - before.Up.Packets)
	if len(top.Senders) != 1 || len(top.Receivers) != 1 ||
		top.Senders[0].Subscriber != netip.MustParsePrefix(taygaPrefix) || top.Senders[0].Address != tayga4 ||
		top.Senders[0].Up.PacketsPerSecond*top.Seconds > 1.2*up ||
		top.Senders[0].Up.PacketsPerSecond*top.Seconds < up/2 || lost > 0 || after.Down.Packets < uint64(sent) {
		t.Errorf("of %d datagrams %d were lost; the rule has %+v, and top %+v", sent, lost, after, top)
	}
	contains(t, r.mustCLI("top --seconds 1"), "sending most")

	_ = collector.stop(syscall.SIGTERM)
	for _, pair := range [][2]string{{tayga4, server4}, {server4, tayga4}} {
		var packets float64
		out := r.sh("nfdump -R flows -q -N -A proto -o 'fmt:%%pkt' 'proto udp and src ip %s and dst ip %s'",
			pair[0], pair[1])
		_, _ = fmt.Sscan(out, &packets)
		if packets < up/2 || packets > 1.3*up {
			t.Errorf("the collector reckons %q from %s, of %v", out, pair[0], up)
		}
	}
}

func TestStatusSeesWrongWiring(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	r := n.relay(relayConfig{domains: lwDomain + inConfig}, lwRoutes[1])
	b := n.b4("2001:db8:9::1")
	n.server.serve()
	for range 3 {
		b.isOnline("192.0.2.9", 2000)
	}
	r.awaitWarning("nothing comes back")
	n.upstream.sh("ip route add 192.0.2.0/24 via %s", internet4(0, 1))
	r.await("the warning to end", func() bool { return b.isOnline("192.0.2.9", 2000) && len(r.status().Warnings) == 0 })
	r.shutDown(t)

	r.launch()
	r.sh("ip link set inet down; ip link set access down; ip link set inet name other; ip link set access name inet; " +
		"ip link set other name access")
	r.plug()
	n.access.sh("ip route add %s via %s", brAddress, access6(0, 1))
	_, _ = b.tunnel.WriteTo(craft.Between("192.0.2.9", server4).UDP(2000, echoPort, nil),
		&net.IPAddr{IP: net.ParseIP(brAddress)})
	r.awaitWarning("look swapped")
}

func TestAFailedStartOfDPDKSaysWhy(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	for option, want := range map[string]string{"--help": "exited", "--nonsense": "nonsense"} {
		r := n.newRelay(len(option), relayConfig{domains: lwDomain, dpdk: fmt.Sprintf("eal_args = [%q]", option)})
		out, err := r.try("%s run --config %s", binary, r.configPath())
		if err == nil {
			t.Errorf("%s: it exited 0", option)
		}
		contains(t, out, "DPDK did not start", "eal_args", want)
	}
}

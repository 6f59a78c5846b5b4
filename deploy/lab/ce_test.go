//go:build linux

package main

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestEveryModeEndToEnd(t *testing.T) {
	t.Parallel()
	for _, mode := range slices.Sorted(maps.Keys(schemes)) {
		t.Run(mode, func(t *testing.T) {
			isp := testLab(t).isp(mode, "")
			for _, h := range isp.homes {
				h.host.pings(t, isp.server())
				h.ce.pings(t, isp.server())
				h.host.transfers(t, isp.server())
				if !h.host.echoes(isp.server(), 5000) {
					t.Error("a fragmented datagram did not come back")
				}
				contains(t, h.host.sh("ping -c 2 -i 0.05 -w 10 -s 4000 %s", isp.server()), "2 received")
				_, seen := isp.network.server.fetch("GET", "http://"+h.web+"/whoami", nil)
				contains(t, seen, isp.server())
			}
			isp.relay.shutDown(t)
			for i, h := range isp.homes {
				if _, got := h.host.fetch("GET", "http://"+isp.homes[1-i].web+"/noise/100000",
					nil); len(got) != 100000 {
					t.Errorf("%d bytes came from the other home", len(got))
				}
			}
		})
	}
}

func TestHubAndSpoke(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"map-t", "map-e"} {
		isp := testLab(t).isp(mode, "mesh = false")
		isp.homes[0].host.fetch("GET", "http://"+isp.homes[1].web+"/whoami", nil)
		if s := isp.relay.status(); s.Domains[0].Up.Packets < 6 {
			t.Errorf("%s: the relay saw %+v", mode, s.Domains[0])
		}
	}
}

func TestNATUsesTheWholePortSet(t *testing.T) {
	t.Parallel()
	isp := testLab(t).isp("map-t", "")
	h := isp.homes[0]
	sink := isp.network.server.udp(5353)
	ports := map[uint16]bool{}
	ranges := h.status().Ports
	for range 2000 {
		_, _ = h.host.udp(0).WriteToUDPAddrPort(nil, netip.MustParseAddrPort(server4+":5353"))
		_ = sink.SetReadDeadline(time.Now().Add(10 * time.Second))
		_, from, err := sink.ReadFromUDPAddrPort(make([]byte, 1))
		port := int(from.Port())
		if err != nil || !slices.ContainsFunc(ranges, func(r [2]int) bool { return r[0] <= port && port <= r[1] }) {
			t.Fatalf("after %d flows: %s, %v", len(ports), from, err)
		}
		ports[from.Port()] = true
	}
	if len(ports) != 2000 {
		t.Errorf("2000 flows got %d ports", len(ports))
	}
	contains(t, h.ce.sh("%s status --socket %s", binary, h.socket()), "192.0.2.18", "1216-1279",
		"in use 2000 of 4032 ports")
}

func TestNATBehaviour(t *testing.T) {
	t.Parallel()
	isp := testLab(t).isp("map-e", "")
	h := isp.homes[0]
	server := isp.network.server
	conn := h.host.udp(0)
	seen := map[netip.AddrPort]bool{}
	var sink *net.UDPConn
	var mapped netip.AddrPort
	for port := range uint16(3) {
		sink = server.udp(int(6000 + port))
		_, _ = conn.WriteToUDPAddrPort(nil, netip.AddrPortFrom(netip.MustParseAddr(server4), 6000+port))
		_ = sink.SetReadDeadline(time.Now().Add(10 * time.Second))
		_, mapped, _ = sink.ReadFromUDPAddrPort(make([]byte, 1))
		seen[mapped] = true
	}
	if len(seen) != 1 || mapped.Addr().Unmap().String() != "192.0.2.18" {
		t.Errorf("the mapping depends on the endpoint: %v", seen)
	}
	_, _ = isp.upstream.udp(0).WriteToUDPAddrPort([]byte("stranger"), mapped)
	_, _ = sink.WriteToUDPAddrPort([]byte("peer"), mapped)
	_ = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
	got := make([]byte, 8)
	if func() bool { _, _ = conn.Read(got); return !strings.HasPrefix(string(got), "peer") }() {
		t.Errorf("the filter let %q in", got)
	}

	// Errors find their flow in both directions, and leave it open.
	contains(t, h.host.sh("traceroute -n -N 1 -q 1 -w 1 -f 2 %s; traceroute -I -n -N 1 -q 1 -w 1 -f 2 %[1]s", server4),
		internet4(0, 2), server4)
	conn.Close()
	sink.Close()
	peer := must(server, func() (*net.UDPConn, error) {
		return net.DialUDP("udp", &net.UDPAddr{Port: 6002}, net.UDPAddrFromAddrPort(mapped))
	})
	defer peer.Close()
	for range 2 {
		_, _ = peer.Write(nil)
		_ = peer.SetReadDeadline(time.Now().Add(10 * time.Second))
		if _, err := peer.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "refused") {
			t.Errorf("a closed port on the LAN gives %v", err)
		}
	}

	_, hairpinned := h.host.fetch("GET", "http://"+h.web+"/whoami", nil)
	contains(t, hairpinned, "192.0.2.18:")
	contains(t, server.sh("ping -c 1 -w 10 -e 1216 192.0.2.18"), "1 received")
	out, _ := server.try("curl -sSm 1 --noproxy '*' http://192.0.2.18:1217")
	if !strings.Contains(out, "imed out") && !strings.Contains(out, "imeout") {
		t.Errorf("an unsolicited SYN got %q", out)
	}
}

func TestTheCELeavesTheHostAsItFoundIt(t *testing.T) {
	t.Parallel()
	isp := testLab(t).isp("4rd-t", "")
	h := isp.homes[0]
	state := func() string {
		return h.ce.sh("ip -br address; ip route; ip -6 route; ip -6 rule; nft list ruleset; " +
			"cat /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding")
	}
	if err := h.stop(syscall.SIGTERM); err != nil {
		t.Error(err)
	}
	clean := state()
	if strings.Contains(clean, "softwire") || strings.Contains(clean, "fwmark") || !strings.HasSuffix(clean, "0\n0\n") {
		t.Error(clean)
	}
	h.launch()
	running := h.ce.sh("ip -6 rule; nft list ruleset")
	_ = h.stop(syscall.SIGKILL)
	h.ce.await("forwarding to end", func() bool { return strings.HasSuffix(state(), "0\n0\n") })
	h.launch()
	h.ce.sh("nft flush ruleset")
	h.host.pings(t, server4)
	if again := h.ce.sh("ip -6 rule; nft list ruleset"); again != running {
		t.Errorf("after a crash:\n%s\nwant:\n%s", again, running)
	}

	h.configure("prefix = \"2001:db8:1:2300::/56\"\n[[ce.forward]]\nport = 80\nto = \"192.168.1.2:80\"",
		schemes["map-t"].domain)
	out, _ := h.ce.try("%s ce --config %s", binary, h.configPath())
	contains(t, out, "port 80 is outside the port set; use one of 1216-1279")
}

// BenchmarkCE sends one TCP stream through the CE alone, to an IPv6 server that has the translated address.
func BenchmarkCE(b *testing.B) {
	rate := func(start func(*network) (host *node, memory func() float64)) (bits, megabytes float64) {
		l := newLab(binary, b.Fatalf)
		defer l.close()
		n := l.network()
		n.access.sh("ip address add %s/128 dev lo nodad", host6)
		server := n.access.start("iperf3", "--server", "--forceflush", "--bind", host6)
		host, memory := start(n)
		n.await("iperf3", func() bool { return strings.Contains(server.output(), "listening") })
		_, received, _ := strings.Cut(host.sh("iperf3 --client %s --time 3 --json", server4), `"sum_received"`)
		_, received, _ = strings.Cut(received, `"bits_per_second":`)
		_, _ = fmt.Sscanf(strings.TrimSpace(received), "%f", &bits)
		return bits, memory()
	}
	for b.Loop() {
		ours, memory := rate(func(n *network) (*node, func() float64) {
			h := n.ownHome(0)
			h.startCE(n, schemes["map-t"], "")
			return h.host, func() float64 { return h.memory("VmHWM") }
		})
		theirs, _ := rate(func(n *network) (*node, func() float64) {
			return n.taygaHome().host, func() float64 { return 0 }
		})
		b.ReportMetric(ours/1e9, "Gbit/s")
		b.ReportMetric(ours/theirs, "x-TAYGA")
		b.ReportMetric(memory, "MB")
	}
}

func TestARealClientFindsTheNATWellBehaved(t *testing.T) {
	t.Parallel()
	for keys, filtering := range map[string]string{
		"": "Address Dependent Filtering", `filtering = "endpoint-independent"`: "Endpoint Independent Filtering",
	} {
		isp := testLab(t).isp(map[bool]string{true: "map-t", false: "4over6"}[keys == ""], keys)
		server := isp.network.server
		host := isp.homes[0].host
		server.sh("ip address add 203.0.113.3/24 dev upstream")
		stun := server.start("turnserver", "-n", "--stun-only", "--no-cli", "--no-tls", "--no-dtls", "--no-tcp", "-L",
			server4, "-L", "203.0.113.3",
			"--log-file", "stdout", "--pidfile", isp.path("turn.pid"), "--db", isp.path("turn.db"))
		isp.await("coturn", func() bool { return strings.Count(server.sh("ss -uln"), ":3479") >= 2 || !stun.running() })
		contains(t, host.sh("turnutils_natdiscovery -m %s", server4), "Endpoint Independent Mapping")
		contains(t, host.sh("turnutils_natdiscovery -f %s", server4), filtering)
		contains(t, host.sh("turnutils_natdiscovery -H %s", server4), "Received a request")
	}
}

func TestAHostAsksForAPort(t *testing.T) {
	t.Parallel()
	isp := testLab(t).isp("map-t", "")
	h := isp.homes[0]
	_ = h.stop(syscall.SIGTERM)
	h.configure(fmt.Sprintf("prefix = %q\nport_mapping = [\"host0\"]", taygaPrefix), schemes["map-t"].domain)
	h.launch()
	h.ce.sh("nft flush ruleset")
	contains(t, h.host.sh("natpmpc -a 1217 7 udp 60; natpmpc -a 1216 81 tcp 60"), "192.0.2.18",
		"public port 1217 protocol UDP to local port 7", "public port 1216 protocol TCP")
	conn := isp.network.server.udp(0)
	_, _ = conn.WriteToUDPAddrPort([]byte("hello"), netip.MustParseAddrPort("192.0.2.18:1217"))
	_ = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
	if _, from, err := conn.ReadFromUDPAddrPort(make([]byte, 9)); err != nil || from.Port() != 1217 {
		t.Errorf("the host's echo answered from %s, %v", from, err)
	}
	if out := h.ce.sh("ss -uln"); strings.Count(out, ":5351") != 1 || !strings.Contains(out, "%host0:5351") {
		t.Error(out)
	}
}

func TestAConsoleAsksForAPortByUPnP(t *testing.T) {
	t.Parallel()
	isp := testLab(t).isp("map-t", "")
	h := isp.homes[0]
	_ = h.stop(syscall.SIGTERM)
	h.configure(fmt.Sprintf("prefix = %q\nport_mapping = [\"host0\"]\nupnp = true", taygaPrefix),
		schemes["map-t"].domain)
	h.launch()
	h.ce.sh("nft flush ruleset")
	own := strings.TrimSpace(h.host.sh("ip -4 route get %s | sed -n 's/.* src \\([^ ]*\\).*/\\1/p'", server4))
	upnpc := func(format string, args ...any) string {
		// Without -i, it takes an address for documentation to mean that the gateway is not connected.
		return h.host.sh("upnpc -i -m %s %s 2>&1 || true", own, fmt.Sprintf(format, args...))
	}
	contains(t, upnpc("-a %s 7 3074 udp", own), "ExternalIPAddress = 192.0.2.18", "failed with code 718")
	contains(t, upnpc("-a 192.168.99.9 7 1217 udp"), "failed with code 606")
	contains(t, upnpc("-a %s 7 1217 udp", own), "192.0.2.18:1217 UDP is redirected to internal "+own+":7")
	second := fmt.Sprintf("-u http://%s:5000/2",
		strings.TrimSpace(h.host.sh("ip -4 route | awk '/^default/{print $3}'")))
	contains(t, upnpc("%s -n %s 81 81 tcp", second, own), "TCP is redirected to internal "+own+":81")
	contains(t, upnpc("-l"), "UDP 1217->"+own+":7")
	contains(t, upnpc("%s -L", second), "UDP 1217->"+own+":7")
	conn := isp.network.server.udp(0)
	_, _ = conn.WriteToUDPAddrPort([]byte("hello"), netip.MustParseAddrPort("192.0.2.18:1217"))
	_ = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
	if _, from, err := conn.ReadFromUDPAddrPort(make([]byte, 9)); err != nil || from.Port() != 1217 {
		t.Errorf("the host's echo answered from %s, %v", from, err)
	}
	contains(t, upnpc("-d 1217 udp"), "returned : 0")
	contains(t, h.ce.sh("ss -tuln"), "%host0:1900", "%host0:5000")
}

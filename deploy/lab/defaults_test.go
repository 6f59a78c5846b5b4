//go:build linux

package main

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
)

// reaches reports whether a TCP connection can be made from a port, or with 0, from any.
func (n *node) reaches(address string, from int) bool {
	conn, err := inside(n, func() (net.Conn, error) {
		return (&net.Dialer{Timeout: 1500 * time.Millisecond, LocalAddr: &net.TCPAddr{Port: from}}).Dial("tcp", address)
	})
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func TestAHostInterfaceOpensOnlyWhatItIsToldTo(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	r := n.relay(hosted(taygaDomain))
	r.serve()
	r.sh("ip route add default via %s", internet4(0, 2))
	web := internet4(0, 1) + ":80"
	r.transfers(t, server4)
	if n.server.reaches(web, 0) || n.upstream.reaches(web, 179) {
		t.Error("the host's web server is open")
	}
	r.internet += fmt.Sprintf("\nhost_ports = [80]\nhost_sources = [\"%s/32\"]", server4)
	r.configure()
	r.mustCLI("reload")
	r.await("the port to open", func() bool { return n.server.reaches(web, 0) })
	if n.upstream.reaches(web, 0) {
		t.Error("it is open to others too")
	}
}

func TestACEKeepsOutIPv6ThatNobodyAskedFor(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"6rd", "map-t"} {
		site := testLab(t).isp(mode, "")
		h := site.homes[0]
		outside := site.network.server
		host := strings.Trim(h.web, "[]")
		if mode == "map-t" {
			outside = site.access
			host = h.number6(h.status().IPv6Prefix).String()
		}
		outside.pings(t, host)
		if outside.echoes(host, 10) {
			t.Error(mode, "lets anybody in")
		}
		h.ce.sh("nft flush ruleset")
		h.ce.await("the rules to be back", func() bool { return strings.Contains(h.ce.sh("nft list ruleset"), "drop") })
		_ = h.stop(syscall.SIGTERM)
		if left := h.ce.sh("nft list ruleset"); left != "" {
			t.Error(left)
		}
	}
}

func TestACETakesAllThatItsWANBrings(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	s := schemes["map-e"]
	r := n.relay(relayConfig{domains: s.domain, access: "mtu = 1540"}, "192.0.2.0/24", "^2001:db8:ffff::/64")
	h := n.ownHome(0)
	n.access.sh("ip link set %s mtu 1540; ip link set %s mtu 1540", r.name, h.ce.name)
	h.ce.sh("ip link set access mtu 1540")
	h.startCE(n, s, "")
	h.host.pings(t, server4)
	contains(t, h.host.sh("ping -M dont -s 1472 -c 2 -i 0.05 -W 2 %s", server4), " 0% packet loss")
}

func TestWithNoAllowedSourcesLeasesAreOnlyRenewed(t *testing.T) {
	t.Parallel()
	r := leasing(t, "192.0.2.8/31")
	c := r.net.client("2001:db8:7::1", 7, true)
	ip := c.lease()
	r.sh("sed -i /allowed_sources/d %s", r.configPath())
	contains(t, r.mustCLI("reload"), "gives no new lease")
	c.send(dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(ip))
	if ack := c.hear(); ack == nil || ack.MessageType() != dhcpv4.MessageTypeAck {
		t.Errorf("a renewal got %v", ack)
	}
	r.net.client("2001:db8:8::1", 8, true).send(dhcpv4.MessageTypeDiscover)
	r.await("a refusal", func() bool { return strings.Contains(r.output(), "list your prefixes there") })
}

func TestTheCommandsHaveSafeDefaults(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: lwDomain})
	r.launch()
	const add = "binding add --domain lw --psid 010 --psid-length 6 192.0.2.7 2001:db8:7::1"
	r.mustCLI(add)
	if rows := r.list(); rows[0].PSID != 10 {
		t.Errorf("%+v", rows)
	}

	const trace = "trace --seconds 1 --pcapng packets"
	r.mustCLI(trace)
	contains(t, r.sh("stat -c %%a packets"), "600")
	r.refuses(t, trace, "is there already")

	for _, command := range []string{"top", "top --ports"} {
		r.start("sh", "-c", fmt.Sprintf("%s %s --seconds 600 --socket %s", r.binary, command, r.socket()))
	}
	time.Sleep(200 * time.Millisecond)
	r.mustCLI("top --seconds 1")
	r.mustCLI("top --ports --seconds 1")

	now := time.Now().UTC().Format("2006-01-02T15:04:05.000")
	r.refuses(t, "lookup --at "+now+" 192.0.2.7:10240", "names no zone")
	contains(t, r.mustCLI("lookup --zone UTC --at %s 192.0.2.7:10240", now), "2001:db8:7::1")
}

func TestAnIdleGatewayStays(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	r := n.newRelay(0, relayConfig{domains: lwDomain, management: apiTable})
	out, _ := r.try("%s run --config %s", r.binary, r.configPath())
	contains(t, out, "softwired:", ".pem")
	n.upstream.sh("%s", certificates)
	r.launch()
	second := r.sh("sed s/relay0/other/ relay0.toml >other.toml; ! %s run --config other.toml", r.binary)
	contains(t, second, "use a free port")
	children := func() string { return r.sh("cat /proc/%d/task/*/children", r.cmd.Process.Pid) }
	first := children()
	time.Sleep(12 * time.Second)
	if now := children(); first == "" || now != first {
		t.Errorf("the gateway was %q, and is %q", first, now)
	}
}

func TestBIRDStartsWithNoFolderOfRoutes(t *testing.T) {
	t.Parallel()
	testLab(t).node("router").sh("(echo 'router id 10.0.0.1;'; sed s,/run/softwired-flowspec,$PWD/missing, "+
		"%s/deploy/bird/flowspec.conf) >bird.conf; bird -p -c bird.conf", repo)
}

//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

const secondRule = "[[domain.rule]]\nipv4_prefix = \"198.18.0.0/24\"\nipv6_prefix = \"2001:db8:100::/44\"\n" +
	"ea_length = 12\n"

// chatter keeps datagrams going to the server's echo and back, a few at a time, until the result is
// called. That returns how many went, and how many did not come back.
func (n *node) chatter() (stop func() (sent, lost int)) {
	conn := n.udp(0)
	to := netip.AddrPortFrom(netip.MustParseAddr(server4), echoPort)
	var stopped atomic.Bool
	result := make(chan [2]int, 1)
	go func() {
		const window = 8
		sent, back := 0, 0
		for buffer := make([]byte, 64); !stopped.Load() && sent < 5e6 && sent == back; time.Sleep(
			200 * time.Microsecond) {
			for range window {
				_, _ = conn.WriteToUDPAddrPort(buffer, to)
			}
			_ = conn.SetReadDeadline(time.Now().Add(10 * time.Second))
			for sent += window; back < sent; back++ {
				if _, err := conn.Read(buffer); err != nil {
					break
				}
			}
		}
		result <- [2]int{sent, sent - back}
	}()
	return func() (int, int) {
		stopped.Store(true)
		counts := <-result
		return counts[0], counts[1]
	}
}

func TestAThousandReloadsLoseNothing(t *testing.T) {
	r, h := taygaLab(t, relayConfig{})
	h.host.pings(t, server4)
	stop := h.host.chatter()
	force := url.Values{"force": {"true"}}
	var early float64
	for i := range 1000 {
		r.domains = taygaDomain + strings.Repeat(secondRule, i%2)
		r.configure()
		r.check(r.client.Call(context.Background(), "POST", "/v1/reload", force, nil, new(api.Reloaded)))
		if i == 400 {
			early = r.memory("VmHWM")
		}
	}
	sent, lost := stop()
	if late := r.memory("VmHWM"); late > early+20 {
		t.Errorf("memory grew from %.0f MB to %.0f MB", early, late)
	}
	s := r.shutDown(t)
	if lost > 0 || sent < 100 || s.Generation != 1001 || s.Domains[0].Up.Packets < uint64(sent) {
		t.Errorf("%d of %d lost; %+v", lost, sent, s)
	}
	forced := strings.Count(r.output(), "\tforced\t")
	if lines := strings.Count(r.output(), "\n") - forced; lines > 100 || forced != 499 {
		t.Errorf("the log has %d lines, besides %d of forced changes", lines, forced)
	}
}

func TestReloadSaysWhatItDid(t *testing.T) {
	t.Parallel()
	r, h := taygaLab(t, relayConfig{})
	r.domains += secondRule
	r.configure()
	contains(t, r.mustCLI("reload"), "generation 2", `domain "residential": rules: 1 added, 0 removed`)
	r.signal(syscall.SIGHUP)
	r.await("SIGHUP to reload", func() bool { return r.status().Generation == 3 })

	r.domains += "ea_lenght = 3\n"
	r.configure()
	checked, _ := r.try("%s check --config %s", binary, r.configPath())
	if out, err := r.cli("reload"); err == nil || out != checked {
		t.Errorf("reload said %q, %v, and check %q", out, err, checked)
	}
	r.domains, r.dpdk = taygaDomain, "lcores = [0]"
	r.configure()
	out, _ := r.cli("reload")
	contains(t, out, "cannot change [dpdk] idle_sleep, [dpdk] lcores", "restart")
	contains(t, r.mustCLI("status"), "table generation 3", "the last reload was refused")
	h.host.pings(t, server4)
}

func TestTheSocketIsItsOwnersAlone(t *testing.T) {
	t.Parallel()
	r, _ := taygaLab(t, relayConfig{})
	contains(t, r.sh("curl -fsS --unix-socket %s http://relay/v1/status", r.socket()), `"generation":1`)
	out, _ := r.try("chmod 755 .; cp %s softwired; setpriv --reuid 65534 --regid 65534 --clear-groups ./softwired "+
		"status --socket %s", binary, r.socket())
	contains(t, out, "permission denied")

	watch := r.start(binary, "status", "--watch", "--socket", r.socket())
	r.await("a second page", func() bool { return strings.Count(watch.output(), "table generation") >= 2 })
	if err := watch.stop(syscall.SIGINT); err != nil {
		t.Error(err)
	}
	r.shutDown(t)
	if _, err := os.Stat(r.socket()); err == nil {
		t.Error("the socket was left behind")
	}
}

func TestTrace(t *testing.T) {
	t.Parallel()
	r, h := taygaLab(t, relayConfig{})
	h.host.start("ping", "-c", "600", "-i", "0.05", server4)
	contains(t, r.mustCLI("trace %s --count 2", taygaPrefix), `forwarded (domain "residential", rule 1)`,
		"in access "+tayga6, "out internet "+tayga4, "ICMPv4 EchoReply")
	contains(t, r.mustCLI("trace 192.0.2.99 --seconds 1"), "0 packets matched")

	r.net.server.start("sh", "-c",
		"for i in $(seq 300); do traceroute -n -f 9 -m 9 -q 1 -w 0.05 -U -p 53 192.0.2.99; done")
	contains(t, r.mustCLI("trace 192.0.2.99:53 --verdict excluded_port --count 1 --json"), `"verdict":"excluded_port"`,
		`"out":[]`)

	r.mustCLI("trace %s --count 2 --pcapng out.pcapng", tayga4)
	contains(t, r.sh("tshark -r out.pcapng -T fields -e frame.interface_name -e ip.src -e ipv6.src -e frame.comment"),
		"access "+tayga6, "internet "+tayga4, `forwarded (domain "residential", rule 1)`)
}

func TestATraceThatNobodyReadsHoldsNothingUp(t *testing.T) {
	r, h := taygaLab(t, relayConfig{})
	stream, err := r.client.Open(context.Background(), "GET", "/v1/trace", map[string][]string{"count": {"10000"}}, nil)
	r.check(err)
	defer stream.Close()
	h.host.transfers(t, server4)
	h.host.start("ping", "-c", "100", "-i", "0.1", server4)
	contains(t, r.mustCLI("trace --count 1 --verdict forwarded"), "forwarded (domain")
	r.shutDown(t)
}

func TestSystemdIsTold(t *testing.T) {
	n := testLab(t).network()
	manager, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: n.path("notify")})
	n.check(err)
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", n.path("notify"))
	t.Setenv("WATCHDOG_USEC", fmt.Sprint(10_000_000))
	hear := func(want string) {
		_ = manager.SetReadDeadline(time.Now().Add(20 * time.Second))
		for message := make([]byte, 100); !strings.HasPrefix(string(message), want); {
			if _, err := manager.Read(message); err != nil {
				t.Fatalf("no %s: %v", want, err)
			}
		}
	}
	r := n.newRelay(0, relayConfig{domains: taygaDomain})
	r.launch()
	hear("READY=1")
	hear("WATCHDOG=1")
	r.signal(syscall.SIGHUP)
	hear("RELOADING=1")
	hear("READY=1")
	r.signal(syscall.SIGTERM)
	hear("STOPPING=1")
}

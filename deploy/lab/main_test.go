//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

var (
	binary  = os.Getenv("SOFTWIRED")
	repo, _ = filepath.Abs("../..")
)

func TestMain(m *testing.M) {
	if binary == "" {
		binary = filepath.Join(repo, "bin/softwired")
		out, err := exec.Command("make", "-C", repo, "build").CombinedOutput()
		if err != nil {
			fmt.Printf("%v\n%s", err, out)
			os.Exit(1)
		}
	}
	m.Run()
}

// testLab returns a lab that shares nothing with any other but the processor. So a test that mostly waits for timers
// may be parallel, and one that keeps a core busy or counts on a rate may not.
func testLab(t testing.TB) *lab {
	l := newLab(binary, t.Fatalf)
	t.Cleanup(func() {
		for _, p := range l.started {
			text := p.output()
			if t.Failed() && p.cmd.Args[0] != "sh" {
				t.Logf("%v said:\n%s", p.cmd.Args, text[max(len(text)-1500, 0):])
			}
		}
		l.close()
	})
	return l
}

// taygaLab is the demo's network.
func taygaLab(t *testing.T, c relayConfig) (*relay, home) {
	n := testLab(t).network()
	n.server.serve()
	c.domains = taygaDomain + c.domains
	return n.relay(c, taygaRoutes...), n.taygaHome()
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// mustCLI is cli for what should succeed.
func (r *relay) mustCLI(format string, args ...any) string {
	out, err := r.cli(format, args...)
	if err != nil {
		r.fatalf("%s: %v\n%s", fmt.Sprintf(format, args...), err, out)
	}
	return out
}

// shutDown checks that every frame and buffer is accounted for, and that SIGTERM ends the relay well.
func (r *relay) shutDown(t *testing.T) api.Status {
	t.Helper()
	s := r.status()
	if s.Received != s.Forwarded+s.Consumed+s.Held+s.TotalDropped() {
		t.Errorf("the counters do not add up: %+v", s)
	}
	if err := r.stop(syscall.SIGTERM); err != nil {
		t.Errorf("SIGTERM: %v", err)
	}
	contains(t, r.output(), `"mbufs_not_returned": 0`)
	return s
}

// memory returns a line of /proc/PID/status, in megabytes.
func (p *process) memory(key string) (megabytes float64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	_, rest, _ := strings.Cut(string(text), key+":")
	_, _ = fmt.Sscan(rest, &megabytes)
	return megabytes / 1024
}

func (n *node) dial(network, address string) (net.Conn, error) {
	return inside(n, func() (net.Conn, error) { return net.DialTimeout(network, address, 10*time.Second) })
}

func (n *node) web() *http.Client {
	return &http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (net.Conn, error) {
			return n.dial(network, address)
		},
	}}
}

// fetch returns the status and the body of an answer.
func (n *node) fetch(method, url string, body io.Reader) (int, string) {
	request, err := http.NewRequest(method, url, body)
	n.check(err)
	answer, err := n.web().Do(request)
	n.check(err)
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	n.check(err)
	return answer.StatusCode, string(text)
}

func (n *node) pings(t *testing.T, server string) {
	t.Helper()
	contains(t, n.sh("ping -c 2 -i 0.05 -w 10 %s", server), "2 received")
}

// transfers sends a megabyte each way.
func (n *node) transfers(t *testing.T, server string) {
	t.Helper()
	const size = 1 << 20
	site := "http://" + net.JoinHostPort(server, "80")
	want := digest(noise(size))
	_, down := n.fetch("GET", fmt.Sprint(site, "/noise/", size), nil)
	_, up := n.fetch("POST", site+"/digest", noise(size))
	if up != want || digest(strings.NewReader(down)) != want {
		t.Errorf("down came %s\nup went  %s\nwant     %s", digest(strings.NewReader(down)), up, want)
	}
}

// echoes reports whether a datagram comes back. It tries again, since the first ones may only find the path MTU.
func (n *node) echoes(server string, size int) bool {
	conn := n.udp(0)
	to := netip.AddrPortFrom(netip.MustParseAddr(server), echoPort)
	sent, _ := io.ReadAll(noise(size))
	for range 10 {
		got := make([]byte, size+1)
		_, _ = conn.WriteToUDPAddrPort(sent, to)
		_ = conn.SetReadDeadline(time.Now().Add(300 * time.Millisecond))
		if n, err := conn.Read(got); err == nil {
			return bytes.Equal(got[:n], sent)
		}
	}
	return false
}

// cli runs a command against the relay's socket.
func (r *relay) cli(format string, args ...any) (string, error) {
	return r.try("%s %s --socket %s", r.binary, fmt.Sprintf(format, args...), r.socket())
}

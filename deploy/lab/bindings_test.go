//go:build linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/tools/craft"
)

const (
	brAddress = "2001:db8:ffff::1"
	lwDomain  = "[[domain]]\nname = \"lw\"\nmode = \"lw4o6\"\nbr_address = \"" + brAddress +
		"\"\nipv4_pools = [\"192.0.2.0/24\"]\n"
	inConfig = "[[domain.binding]]\nipv4 = \"192.0.2.9\"\nipv6 = \"2001:db8:9::1\"\n"
)

var lwRoutes = []string{"192.0.2.0/24", "^" + brAddress + "/128"}

// A b4 is the far end of a softwire, played by hand on the access router.
type b4 struct {
	*node
	address string
	tunnel  *net.IPConn
}

func (n *network) b4(address string) *b4 {
	n.access.sh("ip address add %s/128 dev lo nodad", address)
	tunnel := must(n.access, func() (*net.IPConn, error) {
		return net.ListenIP("ip6:4", &net.IPAddr{IP: net.ParseIP(address)})
	})
	n.onClose(func() { tunnel.Close() })
	return &b4{n.access, address, tunnel}
}

// isOnline reports whether the server's echo answers this address and port.
func (b *b4) isOnline(ipv4 string, port int) bool {
	for range 3 {
		_, _ = b.tunnel.WriteTo(craft.Between(ipv4, server4).UDP(port, echoPort, nil),
			&net.IPAddr{IP: net.ParseIP(brAddress)})
		_ = b.tunnel.SetReadDeadline(time.Now().Add(300 * time.Millisecond))
		if _, err := b.tunnel.Read(make([]byte, 100)); err == nil {
			return true
		}
	}
	return false
}

func (r *relay) list() (rows []api.Binding) {
	r.check(r.client.Call(context.Background(), "GET", "/v1/bindings", nil, nil, &rows))
	return rows
}

func (r *relay) bind(ipv4, ipv6 string) error {
	body, _ := json.Marshal(api.Binding{Domain: "lw", IPv4: ipv4, IPv6: ipv6})
	return r.client.Call(context.Background(), "POST", "/v1/bindings", nil, strings.NewReader(string(body)),
		new(api.Binding))
}

func (r *relay) refuses(t *testing.T, command string, parts ...string) {
	t.Helper()
	out, err := r.cli("%s", command)
	if err == nil {
		t.Errorf("%s succeeded", command)
	}
	contains(t, out, parts...)
}

func TestBindingsByHand(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	r := n.relay(relayConfig{domains: lwDomain + inConfig}, lwRoutes...)
	b := n.b4("2001:db8:7::1")
	if _, err := os.Stat(n.path("relay0.state/bindings.db")); err == nil || b.isOnline("192.0.2.7", 1024) {
		t.Fatal("there is a store or a binding already")
	}
	for range 2 {
		r.mustCLI("binding add --domain lw --psid 1 --psid-length 6 192.0.2.7 2001:db8:7::1")
	}
	if !b.isOnline("192.0.2.7", 1024) || b.isOnline("192.0.2.7", 2048) {
		t.Error("the binding does not give just its ports")
	}
	contains(t, r.mustCLI("lookup 192.0.2.7:2000"), "2001:db8:7::1", "1024-2047")
	contains(t, r.mustCLI("lookup --json 2001:db8:7::/48"), `"ipv4":"192.0.2.7"`)
	r.refuses(t, "binding add --domain lw 192.0.2.7 2001:db8:8::1", "held by 2001:db8:7::1")
	r.refuses(t, "binding add --domain lw 192.0.2.9 2001:db8:8::1", "held by 2001:db8:9::1")
	r.refuses(t, "binding add --domain lw --psid 65 --psid-length 6 192.0.2.7 2001:db8:7::1", "psid 65 does not fit")
	r.refuses(t, "binding add --domain nope 192.0.2.8 2001:db8:8::1", `use one of "lw"`)
	r.refuses(t, "binding del --domain lw 192.0.2.9", "bound in the config")
	r.refuses(t, "binding del --domain lw 192.0.2.7", "give --psid and --psid-length")

	r.write("bad.csv", "ipv4,ipv6\n192.0.2.20,2001:db8:20::1\n192.0.2.7,2001:db8:21::1\n")
	r.refuses(t, "binding import --domain lw bad.csv", "bad.csv: line 3: 192.0.2.7 overlaps", "nothing was imported")
	r.write("good.csv", "IPv6;IPv4\r\n2001:db8:21::1;192.0.2.21\r\n2001:db8:20::1;192.0.2.20\r\n")
	contains(t, r.mustCLI("binding import --domain lw good.csv"), "added 2 bindings")
	contains(t, r.mustCLI("binding list --ipv4 192.0.2.0/28"), "192.0.2.7 1 6 2001:db8:7::1 api lw",
		"192.0.2.9 0 0 2001:db8:9::1 config lw")
	r.write("listed.csv", "%s", r.mustCLI("binding list --source import --csv"))
	contains(t, r.mustCLI("binding import --domain lw listed.csv"), "added 0 bindings; 2 were there")

	r.domains = lwDomain + strings.ReplaceAll(inConfig, "192.0.2.9", "192.0.2.20")
	r.configure()
	r.refuses(t, "reload", "clashes with the run-time binding of 192.0.2.20")
	r.domains = lwDomain
	r.configure()
	r.mustCLI("reload")
	r.mustCLI("binding del --domain lw 192.0.2.21")
	contains(t, r.output(), `audit bound {"domain": "lw", "ipv4": "192.0.2.7", "psid": 1`,
		`audit unbound {"domain": "lw", "ipv4": "192.0.2.21"`)
	r.shutDown(t)

	r.boot(lwRoutes...)
	if rows := r.list(); len(rows) != 2 || r.status().Domains[0].Bindings != 2 || !b.isOnline("192.0.2.7", 1024) {
		t.Errorf("after a restart: %+v", rows)
	}
}

func TestAcknowledgedChangesOutliveAKill(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: lwDomain})
	random := rand.New(rand.NewPCG(1, 1))
	acknowledged := sync.Map{} // address to whether it is bound
	for round := range 12 {
		r.launch()
		bound := map[string]bool{}
		count := 0
		for _, row := range r.list() {
			bound[row.IPv4] = true
		}
		for ipv4, want := range acknowledged.Range {
			count++
			if bound[ipv4.(string)] != want {
				t.Fatalf("round %d: %s should be bound: %v", round, ipv4, want)
			}
		}
		if round == 11 && count < 20 {
			t.Errorf("only %d changes were acknowledged", count)
		}

		var clients sync.WaitGroup
		for client := range 8 {
			clients.Go(func() {
				for i := range 256 {
					ipv4 := fmt.Sprintf("100.%d.%d.%d", 64+round, client, i)
					if r.bind(ipv4, "2001:db8::1") != nil {
						return
					}
					if i%3 > 0 {
						acknowledged.Store(ipv4, true)
					} else if r.client.Call(context.Background(), "DELETE", "/v1/bindings",
						url.Values{"domain": {"lw"}, "ipv4": {ipv4}}, nil, new(api.Binding)) == nil {
						acknowledged.Store(ipv4, false)
					}
				}
			})
		}
		time.Sleep(time.Duration(random.IntN(1+20*round)) * time.Millisecond)
		_ = r.stop(syscall.SIGKILL)
		clients.Wait()
	}
}

// useSmallDisk makes the relay's state_dir a disk of 256 KB.
func (r *relay) useSmallDisk() {
	r.binary = r.write("small-disk", "#!/bin/sh\nmkdir -p %[1]s.state\nexec unshare --mount sh -c 'mount -t tmpfs -o "+
		"size=256k none %[1]s.state && exec \"$0\" \"$@\"' %s \"$@\"\n", r.name, binary)
	r.check(os.Chmod(r.binary, 0o755))
}

func TestAFullDiskRefusesChangesAndKeepsForwarding(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	n.server.serve()
	r := n.newRelay(0, relayConfig{domains: lwDomain})
	b := n.b4("2001:db8:7::1")
	r.useSmallDisk()
	r.boot(lwRoutes...)
	r.check(r.bind("192.0.2.7", b.address))
	r.sh("(echo ipv4,ipv6; for i in $(seq 100); do seq -f \"100.64.$i.%%g,2001:db8::1\" 200; done) >many.csv")
	r.refuses(t, "binding import --domain lw many.csv", "the disk is full")
	if rows := r.list(); len(rows) != 1 || !b.isOnline("192.0.2.7", 2000) {
		t.Errorf("afterwards there are %d bindings", len(rows))
	}
	r.shutDown(t)
}

func TestADamagedStoreStopsTheStart(t *testing.T) {
	t.Parallel()
	r := testLab(t).network().newRelay(0, relayConfig{domains: lwDomain})
	out, err := r.try("mkdir relay0.state; echo junk >relay0.state/bindings.db; %s run --config relay0.toml", binary)
	contains(t, out, "bindings.db: the store is damaged")
	if err == nil || r.sh("cat relay0.state/bindings.db") != "junk\n" {
		t.Error("it started, or changed the file")
	}
}

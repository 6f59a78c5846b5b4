//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

// flood sends 10 Mbit/s of NTP replies to a port of 192.0.2.18, for at most a minute.
func (n *node) flood(port uint16) (stop func()) {
	conn := n.udp(123)
	to := netip.AddrPortFrom(netip.MustParseAddr("192.0.2.18"), port)
	go func() {
		start := time.Now()
		for sent := 0; time.Since(start) < time.Minute; sent++ {
			time.Sleep(time.Until(start.Add(time.Duration(sent) * time.Millisecond)))
			if _, err := conn.WriteToUDPAddrPort(make([]byte, 1222), to); err != nil {
				return
			}
		}
	}()
	return func() { conn.Close() }
}

const flowspecPeer = `router id 10.0.0.9;
protocol device {}
flow4 table floods;
protocol bgp { local as 64500; neighbor 10.9.0.1 as 64500; flow4 { table floods; import all; export none; }; }
`

func TestAFloodSparesTheNeighbourAndIsAnnounced(t *testing.T) {
	site := testLab(t).isp("map-t", "")
	r := site.relay
	peer := site.node("peer")
	join(r.node, "10.9.0.1/24", peer, "10.9.0.2/24")
	peer.bird(site.write("peer.conf", flowspecPeer))
	r.sh("mkdir routes; (echo 'router id 10.0.0.1; protocol device {}'; "+
		"sed 's/198.51.100.10/10.9.0.2/; s|/run/softwired-flowspec|%s|' %s/deploy/bird/flowspec.conf) >own.conf",
		r.path("routes"), repo)
	r.bird("own.conf")
	r.await("BIRD", func() bool {
		_, err := r.try("birdc -s %s.ctl show status", r.name)
		return err == nil
	})
	announcer := r.start(r.binary, "flowspec", "--socket", r.socket(), "--announce", "routes/flow4.conf",
		"--bird-socket", r.name+".ctl", "--hold", "2s")
	routes := func() string { return peer.sh("birdc -s peer.ctl show route table floods all") }

	contains(t, r.mustCLI("limit 192.0.2.18:1216 --rate 1M"), "2001:db8:1:2300::/56 is limited to 1Mbit/s until")
	site.homes[1].host.pings(t, server4)
	stopChatter := site.homes[1].host.chatter()
	r.await("the announcer", func() bool { return strings.Contains(announcer.output(), "routes announced") })
	r.sh("birdc -s %s.ctl configure timeout 600", r.name)
	stopFlood := site.network.server.flood(1216)
	r.await("the wait", func() bool { return strings.Contains(announcer.output(), "waits to be confirmed") })
	contains(t, r.sh("birdc -s %s.ctl configure status; birdc -s %[1]s.ctl configure confirm", r.name), "unconfirmed")
	r.await("the routes", func() bool { return strings.Count(routes(), "flow4") == 32 })
	// PSID 3 of 16 has 64 ports of each 1,024, and 1 Mbit/s is 125,000.0 bytes.
	contains(t, routes(), "dst 192.0.2.18/32; dport 1216..1279,2240..2303; }", "0x80060000, 0x47f42400")
	contains(t, r.mustCLI("flowspec"), "64704..64767; }")
	contains(t, r.mustCLI("status"), "flooded 2001:db8:1:2300::/56", "100% udp of 1250 bytes from "+server4+" port 123")
	contains(t, r.output(), "flooded", "port 123")
	if sent, lost := stopChatter(); lost > 0 || sent < 100 {
		t.Errorf("the neighbour lost %d of %d", lost, sent)
	}
	stopFlood()
	r.await("the route to go", func() bool { return !strings.Contains(routes(), "flow4") })
	if err := announcer.stop(syscall.SIGTERM); err != nil || r.mustCLI("flowspec") != "" {
		t.Error(err, r.mustCLI("flowspec"))
	}
}

func TestTCPReachesItsRate(t *testing.T) {
	site := testLab(t).isp("map-e", "")
	site.relay.mustCLI("limit 192.0.2.18:1216 --rate 10M")
	site.relay.shutDown(t)
	site.relay.boot("192.0.2.0/24", "^2001:db8:ffff::/64")
	site.network.server.start("iperf3", "-s")
	host := site.homes[0].host
	host.pings(t, server4)
	for _, direction := range []string{"", "--reverse"} {
		var result struct {
			End struct {
				Received struct {
					Rate float64 `json:"bits_per_second"`
				} `json:"sum_received"`
			}
		}
		host.check(json.Unmarshal([]byte(host.sh("iperf3 -c %s -t 5 --json %s", server4, direction)), &result))
		if rate := result.End.Received.Rate; rate < 9e6 || rate > 11e6 {
			t.Errorf("TCP %s got %.0f bits a second", direction, rate)
		}
	}
}

func TestPortsAreCountedAsTheCEKnowsThem(t *testing.T) {
	site := testLab(t).isp("map-t", "")
	home := site.homes[0]
	home.host.pings(t, server4)
	site.relay.reloadWith(site.relay.domains + "[port_usage]\nperiod = \"1s\"\n")
	top := site.relay.start(binary, "top", "--ports", "--json", "--seconds", "6", "--socket", site.relay.socket())
	time.Sleep(time.Second)
	server := netip.AddrPortFrom(netip.MustParseAddr(server4), echoPort)
	for port := range 2500 {
		conn := home.host.udp(20000 + port)
		_, _ = conn.WriteToUDPAddrPort([]byte("hello"), server)
		conn.Close()
		time.Sleep(200 * time.Microsecond)
	}
	var usage api.PortUsage
	site.check(top.wait())
	site.check(json.Unmarshal([]byte(top.output()), &usage))
	truth := float64(home.status().PortsInUse)
	if len(usage.Ports) != 1 || usage.Ports[0].Of != 4032 || math.Abs(float64(usage.Ports[0].InUse)/truth-1) > 0.02 {
		t.Errorf("the relay counts %+v, and the CE %v", usage.Ports, truth)
	}
	site.await("the histogram", func() bool {
		home.host.pings(t, server4)
		metrics := site.relay.sh("curl -s --unix-socket %s http://relay/metrics", site.relay.socket())
		return strings.Contains(metrics, `softwired_port_usage_ratio_bucket{domain="residential",le="0.05"} 1`)
	})
}

func TestACustomerFollowsItsBinding(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(2, lwDomain)
	first, second := c.relays[0], c.relays[1]
	c.awaitConnected()
	customerAt := func(at time.Time) string {
		first.write("report.csv", "timestamp,ip,port\n%s,192.0.2.20,2000\n", at.Format(time.RFC3339Nano))
		out := strings.TrimSpace(second.mustCLI("lookup --csv report.csv"))
		return out[strings.LastIndex(out, ",")+1:]
	}
	change := func(command, want string) time.Time {
		first.mustCLI("binding %s", command)
		second.await(want, func() bool { return len(second.list()) == 1 && second.list()[0].Customer == want })
		time.Sleep(100 * time.Millisecond)
		return time.Now()
	}
	ann := change("add --domain lw --customer '=Ann' 192.0.2.20 2001:db8:20::1", "=Ann")
	contains(t, second.mustCLI("lookup 192.0.2.20:2000"), `customer "=Ann"`)
	first.write("backup.csv", "%s", first.mustCLI("binding list --csv"))
	change("add --domain lw 192.0.2.20 2001:db8:20::1", "=Ann")
	first.write("named.csv", "ipv4,ipv6,customer\n192.0.2.20,2001:db8:20::1,Bo\n")
	bo := change("import --domain lw named.csv", "Bo")
	first.write("plain.csv", "ipv4,ipv6\n192.0.2.20,2001:db8:20::1\n")
	change("import --domain lw --replace plain.csv", "Bo")
	first.write("blank.csv", "ipv4,ipv6,customer\n192.0.2.20,2001:db8:20::1,\n")
	change("import --domain lw --replace blank.csv", "")
	change("import backup.csv", "=Ann")
	if got := customerAt(ann) + " " + customerAt(bo); got != "'=Ann Bo" {
		t.Error(got)
	}
	first.refuses(t, fmt.Sprintf("binding add --domain lw --customer %0129d 192.0.2.21 2001:db8::1", 0), "at most 128")
}

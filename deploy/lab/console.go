//go:build linux

package main

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"softwired/internal/sys/wait"
)

const (
	deskMAP = `[[domain]]
name = "residential"
mode = "map-t"
dmr = "2001:db8:ffff::/64"
subscriber_rate = "2M"

[[domain.rule]]
ipv4_prefix = "192.0.2.0/24"
ipv6_prefix = "2001:db8::/44"
ea_length = 12
`
	deskLW = `[[domain]]
name = "business"
mode = "lw4o6"
br_address = "2001:db8:fffe::1"
ipv4_pools = ["198.18.4.0/28"]

[[domain.binding]]
ipv4 = "198.18.4.7"
psid = 3
psid_length = 4
ipv6 = "2001:db8:20:700::1"
customer = "Bakery <Rye & Sons>"
`
)

// deskHomes are those that call the help desk.
var deskHomes = []struct{ story, search, prefix, domain string }{
	{"a healthy home", "192.0.2.18:1232", "2001:db8:1:2300::/56", deskMAP},
	{"a blocked one", "2001:db8:1:2400::/56", "2001:db8:1:2400::/56", deskMAP},
	{"a flooded one", "192.0.2.19 port 1030", "2001:db8:1:3000::/56", deskMAP},
	{"one with a customer's name", "Bakery <Rye & Sons>", "2001:db8:20:700::/56", deskLW},
	{"one with the wrong psid_offset", "192.0.2.20:1360", "2001:db8:1:4500::/56", deskMAP + "psid_offset = 4"},
}

// helpDesk starts three relays, and the homes, which ping for as long as the lab lasts.
func (n *network) helpDesk(repo string) *cluster {
	n.server.serve()
	c := n.fleet(repo)
	r := c.relays[0]
	r.write("fleet.toml", "%s\n%s", deskMAP, deskLW)
	r.sh("%s fleet apply --watch 0s --socket %s fleet.toml", n.binary, r.socket())
	r.sh("%s block --for 24h --reason 'ticket 4711: unpaid bill' --socket %s %s", n.binary, r.socket(),
		deskHomes[1].prefix)
	n.awaitPaths(len(c.relays))
	for i, story := range deskHomes {
		h := n.ownHome(i)
		n.access.sh("ip route add %s via %s", story.prefix, onLink6(i))
		h.configure(fmt.Sprintf("prefix = %q", story.prefix), story.domain)
		h.launch()
		for range 3 {
			h.host.start("ping", "-q", "-w", "86400", "-i", "0.2", "-s", "1000", server4)
		}
	}
	n.flood(netip.MustParseAddrPort("192.0.2.19:1030"))
	return c
}

// flood sends 12 Mbit/s from many ports, so that the routers spread it over the relays. It ends with the lab.
func (n *network) flood(to netip.AddrPort) {
	var senders []*net.UDPConn
	for port := range 60 {
		senders = append(senders, n.server.udp(20000+port))
	}
	ctx, stop := context.WithTimeout(context.Background(), 24*time.Hour)
	n.onClose(stop)
	payload := make([]byte, 972)
	go wait.Every(ctx, 40*time.Millisecond, func() {
		for _, sender := range senders {
			_, _ = sender.WriteToUDPAddrPort(payload, to)
		}
	})
}

// console starts one outside the namespaces, where a browser can reach it, and returns its URL.
func (r *relay) console(flags ...string) string {
	cmd := exec.Command(r.binary, "console", "--listen", "127.0.0.1:0", "--socket", r.socket())
	cmd.Args = append(cmd.Args, flags...)
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.StdoutPipe()
	r.check(err)
	r.check(cmd.Start())
	r.onClose(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	address, err := bufio.NewReader(out).ReadString('\n')
	r.check(err)
	return strings.TrimSpace(address)
}

func (d *demo) withConsole(repo string) {
	d.say("Building: three relays with one etcd, five homes, and a flood")
	r := d.network().helpDesk(repo).relays[0]
	d.await("the flood to be noticed", func() bool { return len(r.status().Floods.Worst) > 0 })
	d.say("Open this in a browser on this machine")
	fmt.Printf("\n    %s\n\nand search for:\n\n", r.console())
	for _, h := range deskHomes {
		fmt.Printf("    %-24s%s\n", h.search, h.story)
	}
	fmt.Printf("\nThe commands work too:\n\n    sudo %s subscriber --socket %s %s\n\nPress Ctrl-C to end it.\n",
		d.binary, r.socket(), deskHomes[4].search)
	<-d.stop
}

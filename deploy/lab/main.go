//go:build linux

// Lab is the demo: real traffic through softwired, between network namespaces. Its tests are the
// live ones of the project.
package main

import (
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

func main() {
	binary := flag.String("binary", "bin/softwired", "the program to show")
	mode := flag.String("mode", "", "show this mode with softwired as the CE too, in place of MAP-T with TAYGA; "+
		"or with fleet, show three relays as one; or with console, show the help desk's pages")
	flag.Parse()
	stop := make(chan os.Signal, 1)
	status := make(chan int)
	signal.Notify(stop, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)

	go func() {
		code := 1
		defer func() { status <- code }()
		path, _ := filepath.Abs(*binary)
		l := newLab(path, func(format string, args ...any) {
			fmt.Fprintf(os.Stderr, "demo: "+format+"\n", args...)
			runtime.Goexit()
		})
		defer l.close()
		d := (&demo{l, stop})
		repo, _ := os.Getwd()
		switch mode := strings.ToLower(*mode); mode {
		case "":
			d.withTAYGA()
		case "fleet":
			d.withFleet(repo)
		case "console":
			d.withConsole(repo)
		default:
			d.withOwnCEs(mode)
		}
		fmt.Println("\n== Cleaning up")
		code = 0
	}()
	os.Exit(<-status)
}

// A demo tells a story in steps, and can be stopped between them.
type demo struct {
	*lab
	stop <-chan os.Signal
}

func (d *demo) say(heading string) {
	select {
	case <-d.stop:
		d.fatalf("stopped")
	default:
	}
	fmt.Println("\n==", heading)
}

// show runs a command as a user would type it.
func (d *demo) show(n *node, format string, args ...any) {
	command := fmt.Sprintf(format, args...)
	out := n.sh("softwired() { %s \"$@\"; }; %s", d.binary, command)
	fmt.Printf("%s$ %s\n%s", n.name, strings.ReplaceAll(command, d.dir+"/", ""), out)
}

func (d *demo) withTAYGA() {
	d.say("Building: host - CE (TAYGA) - IPv6 access network - softwired on DPDK - IPv4 internet - server")
	n := d.network()
	n.server.serve()
	r := n.relay(relayConfig{domains: taygaDomain}, taygaRoutes...)
	h := n.taygaHome()
	fmt.Print(r.output())

	d.say("The subscriber shares its IPv4 address with 15 others")
	d.show(r.node, "softwired lookup --config %s %s", r.configPath(), taygaPrefix)
	d.traffic(r, h.host, server4)
}

func (d *demo) withOwnCEs(mode string) {
	d.say("Building: two homes, each a host and a CE - access network - softwired on DPDK - internet - server")
	t := d.isp(mode, "")
	for _, h := range t.homes {
		d.say("A CE")
		d.show(h.ce, "softwired status --socket %s", h.socket())
	}
	d.traffic(t.relay, t.homes[0].host, t.server())

	d.say("With the relay stopped, one home still reaches the other")
	d.check(t.relay.stop(syscall.SIGTERM))
	d.show(t.homes[0].host, "curl -fsSm 20 --noproxy '*' http://%s/whoami", t.homes[1].web)
}

func (d *demo) traffic(r *relay, host *node, server string) {
	d.say("Its host pings and downloads")
	d.show(host, "ping -c 3 -i 0.2 -w 10 %s", server)
	if strings.Contains(server, ":") {
		server = "[" + server + "]"
	}
	d.show(host, "curl -fsSm 20 --noproxy '*' http://%s/whoami", server)
	d.show(host, "curl -fsSm 20 --noproxy '*' http://%s/noise/20000000 | wc -c", server)

	d.say("One packet, before and after the relay")
	time.Sleep(200 * time.Millisecond) // for the download's last packets
	ping := host.start("ping", "-c", "100", "-i", "0.2", strings.Trim(server, "[]"))
	d.show(r.node, "softwired trace --socket %s --verdict forwarded --count 1 --seconds 10", r.socket())
	_ = ping.stop(syscall.SIGTERM)

	d.say("The relay's counters")
	d.show(r.node, "softwired status --socket %s", r.socket())
}

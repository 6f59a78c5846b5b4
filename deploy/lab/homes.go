//go:build linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/api"
	"softwired/internal/mgmt"
)

// A scheme is a domain, and two subscribers in it who share an address if the mode can.
type scheme struct {
	domain   string
	prefixes [2]string
}

func rule(mode, relay, keys string) string {
	return fmt.Sprintf("[[domain]]\nname = \"residential\"\nmode = %q\n%s\n[[domain.rule]]\n%s\n",
		mode, relay, strings.ReplaceAll(keys, "; ", "\n"))
}

func bound(mode string, bindings ...string) string {
	domain := fmt.Sprintf("[[domain]]\nname = \"residential\"\nmode = %q\n%s\n", mode, viaBR)
	for i, keys := range bindings {
		domain += fmt.Sprintf("[[domain.binding]]\nipv6 = \"2001:db8:1:2%d00::1\"\n%s\n",
			3+i, strings.ReplaceAll(keys, "; ", "\n"))
	}
	return domain
}

const (
	viaDMR, viaAFTR = `dmr = "2001:db8:ffff::/64"`, `aftr_prefix = "2001:db8:ffff::/64"`
	viaBR, viaBR4   = `br_address = "2001:db8:ffff::1"`, `br_address = "172.16.255.1"`
	pool            = `ipv4_prefix = "192.0.2.0/24"; ipv6_prefix = "2001:db8::/44"`
)

var (
	neighbours = [2]string{"2001:db8:1:2300::/56", "2001:db8:1:2400::/56"}
	onLink4    = [2]string{"10.1.0.2", "10.1.1.2"}
)

// onLink6 returns a CE's own address on the access network.
func onLink6(number int) string { return fmt.Sprintf("2001:db8:eeee:c%d::2", number) }

var schemes = map[string]scheme{
	"map-t": {rule("map-t", viaDMR, pool+"; ea_length = 12"), neighbours},
	"map-e": {rule("map-e", viaBR, pool+"; ea_length = 12"), neighbours},
	"4via6": {
		rule("4via6", viaDMR, pool+"; ce_prefix_length = 56; suffix = 0xf; suffix_length = 4"),
		[2]string{"2001:db8:1:23f0::/60", "2001:db8:1:24f0::/60"},
	},
	"4rd-t":     {rule("4rd-t", viaAFTR, pool), [2]string{"2001:db8:1:2300::/56", "2001:db8:1:2400::/54"}},
	"4rd-e":     {rule("4rd-e", viaAFTR, pool), [2]string{"2001:db8:1:2300::/56", "2001:db8:1:2400::/54"}},
	"divi-pd":   {rule("divi-pd", viaDMR, pool+"; sharing_ratio = 16; contiguous_ports = 4"), neighbours},
	"divi-pd-e": {rule("divi-pd-e", viaBR, pool+"; sharing_ratio = 12; contiguous_ports = 5"), neighbours},
	"4over6":    {bound("4over6", `ipv4 = "192.0.2.18"`, `ipv4 = "192.0.2.19"`), neighbours},
	"lw4o6": {
		bound("lw4o6", `ipv4 = "192.0.2.18"; psid = 3; psid_length = 4`,
			`ipv4 = "192.0.2.18"; psid = 4; psid_length = 4`),
		neighbours,
	},
	"siit": {
		rule("siit", viaDMR, `ipv4_prefix = "192.0.2.0/24"; ipv6_prefix = "2001:db8:1::/120"`),
		[2]string{"2001:db8:1::12", "2001:db8:1::13"},
	},
	"sam":      {rule("sam", viaBR, `global_prefix = "192.0.2.0/24"; transit_prefix = "2001:db8::/44"`), neighbours},
	"sam-4in4": {rule("sam", viaBR4, `global_prefix = "192.0.2.0/24"; transit_prefix = "10.1.0.0/20"`), onLink4},
	"sam-6in6": {
		rule("sam", viaBR, `global_prefix = "3fff::/40"; transit_prefix = "2001:db8:5a::/112"`),
		[2]string{"2001:db8:5a::1", "2001:db8:5a::2"},
	},
	"6rd": {rule("6rd", viaBR4, `ipv6_prefix = "3fff::/40"; ipv4_prefix = "10.1.0.0/16"`), onLink4},
}

// An isp is a network with a relay and two homes.
type isp struct {
	*network
	relay *relay
	homes [2]*ownHome
}

// An ownHome has softwired for its CE.
type ownHome struct {
	home
	*process
	number int
	web    string // where the other home reaches this one's host
}

func (l *lab) isp(mode, ceKeys string) *isp {
	s, known := schemes[mode]
	if !known {
		l.fatalf("there is no mode %q; use one of %s", mode, strings.Join(slices.Sorted(maps.Keys(schemes)), ", "))
	}
	t := &isp{network: l.network()}
	t.network.server.serve()
	t.relay = t.network.relay(relayConfig{domains: s.domain}, "192.0.2.0/24", "3fff::/20", "^2001:db8:ffff::/64",
		"^172.16.255.1/32")
	for i := range t.homes {
		t.homes[i] = t.ownHome(i)
		t.homes[i].startCE(t.network, s, ceKeys)
	}
	return t
}

// server returns the server's address in the family that the homes are given.
func (t *isp) server() string {
	if strings.HasPrefix(t.homes[0].web, "[") {
		return server6
	}
	return server4
}

// ownHome builds a home, and leaves its CE to be started.
func (n *network) ownHome(number int) *ownHome {
	h := &ownHome{home: home{n.node(fmt.Sprint("ce", number)), n.node(fmt.Sprint("host", number))}, number: number}
	join(n.access, fmt.Sprintf("2001:db8:eeee:c%d::1/64", number), h.ce, onLink6(number)+"/64")
	join(h.ce, "192.168.1.1/24", h.host, "192.168.1.2/24")
	h.host.sh("ip route add default via 192.168.1.1")
	h.ce.sh("ip route add default via 2001:db8:eeee:c%d::1", number)
	h.host.serve()
	return h
}

// startCE routes the home's prefix to it, and starts its CE with a forward to its host's web server.
func (h *ownHome) startCE(n *network, s scheme, keys string) {
	prefix := s.prefixes[h.number]
	switch {
	case prefix == onLink4[h.number]:
		n.access.raise(h.ce.name, fmt.Sprintf("10.1.%d.1/24", h.number))
		h.ce.sh("ip address add %s/24 dev access; ip -6 route del default; ip route add default via 10.1.%d.1",
			prefix, h.number)
	case strings.HasPrefix(prefix, "2001:db8:5a:"):
		h.ce.sh("ip address add %s dev access", prefix)
		fallthrough
	default:
		n.access.sh("ip route add %s via %s", prefix, onLink6(h.number))
	}
	h.configure(fmt.Sprintf("prefix = %q\n%s", prefix, keys), s.domain)
	var got api.CEStatus
	h.ce.check(json.Unmarshal([]byte(h.ce.sh("%s lookup --json --config %s %s", h.ce.binary, h.configPath(), prefix)),
		&got))

	if strings.Contains(s.domain, "3fff::") {
		h.configure(fmt.Sprintf("prefix = %q\nipv6_open_ports = [80]\n%s", prefix, keys), s.domain)
		h.launch()
		h.web = fmt.Sprintf("[%s]", h.number6(got.IPv6Prefix))
		return
	}
	port := got.Ports[len(got.Ports)-1][1]
	h.web = fmt.Sprintf("%s:%d", got.IPv4, port)
	h.configure(fmt.Sprintf("prefix = %q\n%s\n[[ce.forward]]\nport = %d\nto = \"192.168.1.2:80\"", prefix, keys, port),
		s.domain)
	h.launch()
}

// number6 gives the LAN addresses from an IPv6 prefix, and returns the host's.
func (h *ownHome) number6(p netip.Prefix) netip.Addr {
	router := p.Addr().Next().Next()
	host := p.Addr().Next().Next().Next()
	h.ce.sh("ip address add %s/127 dev %s", router, h.host.name)
	h.host.sh("ip address add %s/127 dev %s; ip route add default via %s", host, h.ce.name, router)
	return host
}

func (h *ownHome) socket() string     { return h.ce.path(h.ce.name + ".sock") }
func (h *ownHome) configPath() string { return h.ce.path(h.ce.name + ".toml") }

func (h *ownHome) configure(keys, domain string) {
	h.ce.write(h.ce.name+".toml", "[management]\nsocket = %q\n[ce]\n%s\n%s", h.socket(), keys, domain)
}

// launch starts the CE, and waits for its softwire.
func (h *ownHome) launch() {
	h.process = h.ce.start(h.ce.binary, "ce", "--config", h.configPath())
	h.ce.await("the softwire", func() bool {
		if !h.running() {
			h.ce.fatalf("the CE did not start: %s", h.output())
		}
		return h.status().Holder != nil
	})
}

func (h *ownHome) status() (s api.CEStatus) {
	client := mgmt.NewClient(h.socket())
	_ = client.Call(context.Background(), "GET", "/v1/status", nil, nil, &s)
	return s
}

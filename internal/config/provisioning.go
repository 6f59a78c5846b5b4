package config

import (
	"cmp"
	"net"
	"net/netip"
	"strings"
	"time"

	"softwired/internal/bindings/cluster"
	"softwired/rules"
)

func readCluster(s section) cluster.Options {
	if s.values == nil {
		return cluster.Options{}
	}
	s.allow([]string{"etcd", "prefix", "ca_file", "cert_file", "key_file"})
	c := cluster.Options{
		Etcd: s.strings("etcd"), Prefix: strings.TrimSuffix(cmp.Or(s.text("prefix"), "/softwired"), "/") + "/",
		CAFile: s.path("ca_file", ""), CertFile: s.path("cert_file", ""), KeyFile: s.path("key_file", ""),
	}
	if len(c.Etcd) == 0 {
		s.fail("etcd", `etcd names no server; write etcd = ["https://192.0.2.10:2379"]`)
	}
	if (c.CertFile == "") != (c.KeyFile == "") {
		s.fail("", "cert_file and key_file go together; give both")
	}
	for _, endpoint := range c.Etcd {
		rest, plain := strings.CutPrefix(endpoint, "http://")
		if _, _, err := net.SplitHostPort(strings.TrimPrefix(rest, "https://")); err != nil && !strings.HasPrefix(endpoint, "unix:") {
			s.fail("etcd", `etcd has %.80q; write a host and port, such as "https://192.0.2.10:2379"`, endpoint)
		} else if plain && (c.CAFile != "" || c.CertFile != "") {
			s.fail("etcd", "etcd has %.80q, which would not use the TLS files; write https://", endpoint)
		}
	}
	return c
}

func readDHCP(s section, d *rules.Domain) (dhcp rules.DHCP) {
	if s.values == nil {
		return dhcp
	}
	s.allow(dhcpKeys)
	dhcp.Leases, dhcp.PrefixLength = s.number("leases_per_subscriber", 4, 1, 1<<16), s.number("subscriber_prefix_length", 56, 1, 128)
	if relays := s.prefixes("dhcpv6_relays"); copy(dhcp.Relays[:], relays) < len(relays) {
		s.fail("dhcpv6_relays", "dhcpv6_relays has more than %d prefixes; use shorter ones", len(dhcp.Relays))
	}
	if s.has("server") {
		readServers(s, &dhcp)
		return dhcp
	}
	dhcp.PSIDLength, dhcp.LeaseTime = s.number("psid_length", 0, 0, 16-d.PSIDOffset), s.duration("lease_time", time.Hour, time.Second, 365*day)
	switch {
	case s.has("relay_address"):
		s.fail("relay_address", `relay_address is for talking to a server; add server = "192.0.2.10", or remove it for the relay to lease addresses itself`)
	case len(d.IPv4Pools) == 0:
		s.fail("", `with no server, the relay leases from the domain's ipv4_pools, and it has none; add them, or server = "192.0.2.10"`)
	case dhcp.PSIDLength > 0 && d.Mode == rules.FourOverSix:
		s.fail("psid_length", "4over6 gives whole addresses; remove psid_length, or use mode lw4o6")
	}
	return dhcp
}

var dhcpKeys = []string{"server", "relay_address", "psid_length", "lease_time", "leases_per_subscriber", "subscriber_prefix_length", "dhcpv6_relays"}

func readServers(s section, dhcp *rules.DHCP) {
	s.require("relay_address", `"192.0.2.11"`)
	for _, key := range []string{"psid_length", "lease_time"} {
		if s.has(key) {
			s.fail(key, "%s is for the server to say; remove it, or remove server for the relay to lease addresses itself", key)
		}
	}
	// The server may be on this host, so loopback addresses are good here.
	parse := func(text string) (netip.AddrPort, error) {
		if !strings.Contains(text, ":") {
			text += ":67"
		}
		both, err := netip.ParseAddrPort(text)
		if a := both.Addr(); err == nil && (!a.Is4() || !a.IsLoopback() && !usable(a, 4)) {
			err = errWrongKind
		}
		return both, err
	}
	for i, text := range s.oneOrMore("server") {
		switch server := parseText(s, "server", text, `the server's IPv4 address, and its port if not 67, such as "192.0.2.10"`, parse); {
		case i == 0:
			dhcp.Server = server
		case i > len(dhcp.MoreServers):
			s.fail("server", "server has more than %d addresses; name fewer", 1+len(dhcp.MoreServers))
		default:
			dhcp.MoreServers[i-1] = server
		}
	}
	dhcp.RelayAddress = parsed(s, "relay_address", `an IPv4 address of this host, such as "192.0.2.11"`, func(text string) (netip.AddrPort, error) {
		return parse(text + ":67")
	}).Addr()
}

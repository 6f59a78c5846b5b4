package config

import (
	"cmp"
	"net"
	"net/netip"
	"strings"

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

func readDHCP(s section) rules.DHCP {
	if s.values == nil {
		return rules.DHCP{}
	}
	s.allow([]string{"server", "relay_address"})
	s.require("server", `"192.0.2.10"`)
	s.require("relay_address", `"192.0.2.11"`)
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
	return rules.DHCP{
		Server: parsed(s, "server", `the server's IPv4 address, and its port if not 67, such as "192.0.2.10"`, parse),
		RelayAddress: parsed(s, "relay_address", `an IPv4 address of this host, such as "192.0.2.11"`, func(text string) (netip.AddrPort, error) {
			return parse(text + ":67")
		}).Addr(),
	}
}

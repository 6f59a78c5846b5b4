package config

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"softwired/rules"
)

// DefaultCESocket is where a CE's management socket is unless the config says otherwise.
const DefaultCESocket = "/run/softwired/ce.sock"

// A CE is the [ce] table: the subscriber's side.
type CE struct {
	Interface string
	Prefix    netip.Prefix // unset with DHCPv6
	DHCPv6    string       // the interface to ask on
	Mesh      bool
	Host      bool // it routes for no LAN
	CGN       netip.Addr
	Forwards  []Forward
}

// A Forward sends what comes for a port to a host on the LAN.
type Forward struct {
	Protocol string
	Port     int
	To       netip.AddrPort
}

func readCE(s section) *CE {
	if s.values == nil {
		return nil
	}
	s.allow([]string{"interface", "prefix", "dhcpv6", "mesh", "host", "cgn_address", "forward"})
	ce := &CE{
		Interface: cmp.Or(s.interfaceName("interface"), "softwire0"), DHCPv6: s.interfaceName("dhcpv6"),
		Mesh: s.flag("mesh", true), Host: s.flag("host", false), CGN: s.address("cgn_address", 0),
	}
	ce.Prefix = parsed(s, "prefix", `the delegated prefix, such as "2001:db8:12:3400::/56", or this host's address`, func(text string) (netip.Prefix, error) {
		if a, err := netip.ParseAddr(text); err == nil {
			return netip.PrefixFrom(a, a.BitLen()), nil
		}
		return netip.ParsePrefix(text)
	})
	if s.has("prefix") == s.has("dhcpv6") {
		s.fail("", `give either the delegated prefix, as in prefix = "2001:db8:12:3400::/56", or the interface to ask on, as in dhcpv6 = "eth0"`)
	}
	for _, f := range s.tables("forward") {
		ce.Forwards = append(ce.Forwards, readForward(f, ce.Forwards))
	}
	return ce
}

func readForward(s section, earlier []Forward) Forward {
	s.allow([]string{"protocol", "port", "to"})
	s.require("port", "1232")
	s.require("to", `"192.168.1.2:80"`)
	f := Forward{Protocol: cmp.Or(strings.ToLower(s.text("protocol")), "tcp"), Port: s.number("port", 0, 1, 0xffff)}
	f.To = parsed(s, "to", `an IPv4 address and port, such as "192.168.1.2:80"`, func(text string) (netip.AddrPort, error) {
		to, err := netip.ParseAddrPort(text)
		if err == nil && (!usable(to.Addr(), 4) || to.Port() == 0) {
			err = errWrongKind
		}
		return to, err
	})
	if f.Protocol != "tcp" && f.Protocol != "udp" {
		s.fail("protocol", "protocol %.20q cannot be forwarded; use tcp or udp", f.Protocol)
	}
	if slices.ContainsFunc(earlier, func(e Forward) bool { return e.Protocol == f.Protocol && e.Port == f.Port }) {
		s.fail("port", "%s port %d is forwarded twice; remove one", f.Protocol, f.Port)
	}
	return f
}

// complete fills in what [ce] adds to the domains, and reports whether they need nothing from DHCPv6.
func (ce *CE) complete(domains []rules.Domain) bool {
	for i := range domains {
		d := &domains[i]
		if d.Mode == rules.SAM && !d.BRAddress.IsValid() {
			d.BRAddress = ce.CGN // with no core SAM, all goes to the CGN (the draft's figure 3)
		}
	}
	return ce.DHCPv6 == "" || slices.ContainsFunc(domains, func(d rules.Domain) bool { return len(d.Rules) > 0 || d.Mode.HasBindings() && d.BRAddress.IsValid() })
}

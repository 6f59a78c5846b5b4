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
	DHCPv4    string       // the same, for 6rd
	Mesh      bool
	Host      bool // it routes for no LAN
	CGN       netip.Addr
	Forwards  []Forward

	EndpointIndependent bool // filtering
	SharePorts          bool
	PortMapping         []string // the interfaces that have PCP and NAT-PMP
}

// A Forward sends what comes for a port to a host on the LAN.
type Forward struct {
	Protocol string
	Port     int
	To       netip.AddrPort
}

var ceKeys = []string{"interface", "prefix", "dhcpv6", "dhcpv4", "mesh", "host", "cgn_address", "filtering", "share_ports", "port_mapping", "forward"}

func readCE(s section) *CE {
	if s.values == nil {
		return nil
	}
	s.allow(ceKeys)
	ce := &CE{
		Interface: cmp.Or(s.interfaceName("interface"), "softwire0"), DHCPv6: s.interfaceName("dhcpv6"),
		Mesh: s.flag("mesh", true), Host: s.flag("host", false), CGN: s.address("cgn_address", 0),
		DHCPv4: s.interfaceName("dhcpv4"), SharePorts: s.flag("share_ports", true),
		EndpointIndependent: s.choice("filtering", "address-dependent", "endpoint-independent") == 1,
	}
	if list, isList := s.values["port_mapping"].([]any); !isList || len(list) > 0 {
		ce.PortMapping = slices.Compact(slices.Sorted(slices.Values(s.oneOrMore("port_mapping"))))
	}
	for _, name := range ce.PortMapping {
		if !interfaceName.MatchString(name) || slices.Contains([]string{ce.Interface, ce.DHCPv6, ce.DHCPv4}, name) {
			s.fail("port_mapping", `port_mapping has %.40q; name only interfaces of the LAN, such as "br-lan"`, name)
		}
	}
	ce.Prefix = parsed(s, "prefix", `the delegated prefix, such as "2001:db8:12:3400::/56", or this host's address`, func(text string) (netip.Prefix, error) {
		if a, err := netip.ParseAddr(text); err == nil {
			return netip.PrefixFrom(a, a.BitLen()), nil
		}
		return netip.ParsePrefix(text)
	})
	if given := slices.DeleteFunc([]string{"prefix", "dhcpv6", "dhcpv4"}, func(key string) bool { return !s.has(key) }); len(given) != 1 {
		s.fail("", `give either the delegated prefix, as in prefix = "2001:db8:12:3400::/56", or the interface to ask on, as in dhcpv6 = "eth0", or for 6rd, dhcpv4 = "eth0"`)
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

// checkSource refuses a domain whose parameters are to come from a DHCP that has no option for them.
func (ce *CE) checkSource(s section, d *rules.Domain) {
	switch isSAM := d.Mode == rules.SixRD || d.Mode == rules.SAM; {
	case ce.DHCPv4 != "" && !isSAM:
		s.fail("dhcpv4", "dhcpv4 brings only the parameters of 6rd; for mode %s, write dhcpv6 or prefix", d.Mode)
	case ce.DHCPv6 != "" && d.Mode == rules.SixRD:
		s.fail("dhcpv6", "DHCPv6 has no option for 6rd; write dhcpv4 = %q", ce.DHCPv6)
	case ce.DHCPv6 != "" && len(d.Rules) == 0 && (isSAM || d.Mode == rules.SIIT):
		s.fail("dhcpv6", "DHCPv6 has no option for the rules of mode %s; write them in the domain, and DHCPv6 brings the prefix", d.Mode)
	}
}

// complete fills in what [ce] adds to the domains, and reports whether they need nothing from DHCP.
func (ce *CE) complete(domains []rules.Domain) bool {
	for i := range domains {
		d := &domains[i]
		if d.Mode == rules.SAM && !d.BRAddress.IsValid() {
			d.BRAddress = ce.CGN // with no core SAM, all goes to the CGN (the draft's figure 3)
		}
	}
	return ce.Prefix.IsValid() || slices.ContainsFunc(domains, func(d rules.Domain) bool { return len(d.Rules) > 0 || d.Mode.HasBindings() && d.BRAddress.IsValid() })
}

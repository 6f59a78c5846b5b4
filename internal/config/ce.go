package config

import (
	"cmp"
	"net/netip"
	"slices"

	"softwired/internal/config/model"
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
	Host      bool              // it routes for no LAN
	Firewall  bool              // for the IPv6 that it forwards
	OpenPorts []model.PortRange // in that
	CGN       netip.Addr
	Forwards  []Forward

	EndpointIndependent bool // filtering
	SharePorts          bool
	PortMapping         []string // the interfaces that have PCP and NAT-PMP
	UPnP                bool     // they have that too
}

// A Forward sends what comes for a port to a host on the LAN.
type Forward struct {
	Protocol string
	Port     int
	To       netip.AddrPort
}

const endpointIndependent = "endpoint-independent"

func compileCE(m *model.CE) *CE {
	ce := &CE{
		Interface:           cmp.Or(m.Interface, "softwire0"),
		Prefix:              m.Prefix,
		DHCPv6:              m.DHCPv6,
		DHCPv4:              m.DHCPv4,
		Mesh:                model.Or(m.Mesh, true),
		Host:                model.Or(m.Host, false),
		Firewall:            model.Or(m.IPv6Firewall, true),
		OpenPorts:           m.IPv6OpenPorts,
		CGN:                 m.CGNAddress,
		EndpointIndependent: m.Filtering == endpointIndependent,
		SharePorts:          model.Or(m.SharePorts, true),
		PortMapping:         slices.Compact(slices.Sorted(slices.Values(m.PortMapping))),
		UPnP:                model.Or(m.UPnP, false),
	}
	for _, f := range m.Forwards {
		ce.Forwards = append(ce.Forwards, Forward{cmp.Or(f.Protocol, "tcp"), model.Or(f.Port, 0), f.To})
	}
	return ce
}

func checkCE(p place, m *model.CE) {
	p.interfaceName("interface", m.Interface)
	p.interfaceName("dhcpv6", m.DHCPv6)
	p.interfaceName("dhcpv4", m.DHCPv4)
	p.unicast("cgn_address", m.CGNAddress, anyVersion)
	p.oneOf("filtering", m.Filtering, "address-dependent", endpointIndependent)

	ce := compileCE(m)
	for _, name := range ce.PortMapping {
		facesISP := slices.Contains([]string{ce.Interface, ce.DHCPv6, ce.DHCPv4}, name)
		if facesISP || !interfacePattern.MatchString(name) {
			p.fail("port_mapping", `port_mapping has %.40q; name only interfaces of the LAN, such as "br-lan"`, name)
		}
	}
	if ce.UPnP && len(ce.PortMapping) == 0 {
		p.fail("upnp", `upnp is served on the interfaces of port_mapping; add port_mapping = ["br-lan"]`)
	}
	sources := 0
	for _, given := range []bool{m.Prefix.IsValid(), m.DHCPv6 != "", m.DHCPv4 != ""} {
		if given {
			sources++
		}
	}
	if sources != 1 {
		p.fail("", `give either the delegated prefix, as in prefix = "2001:db8:12:3400::/56", `+
			`or the interface to ask on, as in dhcpv6 = "eth0", or for 6rd, dhcpv4 = "eth0"`)
	}
	list := p.inList("forward")
	for i := range m.Forwards {
		checkForward(list.item(i), &m.Forwards[i], ce.Forwards[i], ce.Forwards[:i])
	}
}

func checkForward(p place, m *model.Forward, f Forward, earlier []Forward) {
	p.require(m.Port != nil, "port", "1232")
	p.require(m.To.IsValid(), "to", `"192.168.1.2:80"`)
	p.numberIn("port", m.Port, 1, 0xffff)
	if !isUnicast(f.To.Addr(), 4) || f.To.Port() == 0 {
		p.unreadable("to", f.To, wantForward)
	}
	if f.Protocol != "tcp" && f.Protocol != "udp" {
		p.fail("protocol", "protocol %.20q cannot be forwarded; use tcp or udp", f.Protocol)
	}
	if slices.ContainsFunc(earlier, func(e Forward) bool { return e.Protocol == f.Protocol && e.Port == f.Port }) {
		p.fail("port", "%s port %d is forwarded twice; remove one", f.Protocol, f.Port)
	}
}

// checkSource refuses a domain whose parameters are to come from a DHCP that has no option for them.
func checkSource(p place, ce *model.CE, d *model.Domain) {
	isSAM := d.Mode == rules.SixRD || d.Mode == rules.SAM
	switch {
	case ce.DHCPv4 != "" && !isSAM:
		p.fail("dhcpv4", "dhcpv4 brings only the parameters of 6rd; for mode %s, write dhcpv6 or prefix", d.Mode)
	case ce.DHCPv6 != "" && d.Mode == rules.SixRD:
		p.fail("dhcpv6", "DHCPv6 has no option for 6rd; write dhcpv4 = %q", ce.DHCPv6)
	case ce.DHCPv6 != "" && len(d.Rules) == 0 && (isSAM || d.Mode == rules.SIIT):
		p.fail("dhcpv6",
			"DHCPv6 has no option for the rules of mode %s; write them in the domain, and DHCPv6 brings the prefix",
			d.Mode)
	}
}

// complete fills in what [ce] adds to the domains, and reports whether they need nothing from DHCP.
func (ce *CE) complete(domains []rules.Domain) bool {
	isComplete := ce.Prefix.IsValid()
	for i := range domains {
		d := &domains[i]
		if d.Mode == rules.SAM && !d.BRAddress.IsValid() {
			d.BRAddress = ce.CGN // with no core SAM, all goes to the CGN (the draft's figure 3)
		}
		if len(d.Rules) > 0 || d.Mode.HasBindings() && d.BRAddress.IsValid() {
			isComplete = true
		}
	}
	return isComplete
}

package config

import (
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/config/bindingfile"
	"softwired/internal/config/model"
	"softwired/rules"
)

func checkDomains(top place, m *model.Config) {
	if len(m.Domains) == 0 {
		top.fail("", "there is no [[domain]]; add one with a name, a mode and its rules")
		return
	}
	ruleCount := 0
	for i := range m.Domains {
		d := &m.Domains[i]
		ruleCount += len(d.Rules)
		if i == maxDomains || ruleCount > maxRules {
			top.fail("", "there are more than %d domains or %d rules; use fewer", maxDomains, maxRules)
			return
		}
		p := top.inList("domain").item(i).named("domain", d.Name)
		switch {
		case len(d.Name) > maxKey:
			p.fail("name", "name has %d bytes; use at most %d", len(d.Name), maxKey)
		case d.Name == "" && m.CE == nil:
			p.fail("name", `name is missing; add one, such as name = "residential"`)
		}
		checkDomain(p, d)
	}
	if m.CE != nil {
		checkSource(top.inTable("ce"), m.CE, &m.Domains[0])
	}
}

func checkDomain(p place, d *model.Domain) {
	m := p.keysOfMode(d.Mode)
	if m == nil {
		return
	}
	p.refuseKey(model.FirstOther(d, domainKeys(m)), m, domainKeys)
	p.refuseEmpty(model.FirstEmpty(d))
	p.unicast("br_address", d.BRAddress, anyVersion)
	p.numberIn("psid_offset", d.PSIDOffset, 0, 16)
	if d.DHCP != nil {
		checkDHCP(p.inTable("dhcp"), d)
	}
	if d.IID != "" && !slices.Contains(m.iids, d.IID) {
		p.fail("iid", "iid %.40q is not one of mode %s; use %s", d.IID, d.Mode, strings.Join(m.iids, " or "))
	}
	p.numberIn("mtu", d.MTU, minMTU, MaxMTU)
	p.numberIn("lowest_ipv6_mtu", d.LowestIPv6MTU, minIPv6MTU, MaxMTU)
	p.numberIn("tcp_mss", d.TCPMSS, 88, MaxMTU-40)
	p.numberIn("dscp", d.DSCP, 0, 63)
	p.unicast("icmp_source", d.ICMPSource, anyVersion)
	if d.ICMPSource.Is6() && d.Mode != rules.SAM && d.Mode != rules.SixRD {
		p.fail("icmp_source", "icmp_source %s is not IPv4; mode %s needs an IPv4 address there", d.ICMPSource, d.Mode)
	}
	list := p.inList("rule")
	for i := range d.Rules {
		checkRule(list.item(i), m, &d.Rules[i])
	}
	list = p.inList("binding")
	for i := range d.Bindings {
		checkBinding(list.item(i), m, &d.Bindings[i])
	}
}

// checkRule leaves the real ranges to the table, which knows how the numbers bear on each other.
func checkRule(p place, m *modeKeys, r *model.Rule) {
	p.refuseKey(model.FirstOther(r, m.member), m, memberKeys)
	fits32Bits := func(key string, n *int) { p.numberIn(key, n, math.MinInt32, math.MaxInt32) }
	fits32Bits("ea_length", r.EALength)
	fits32Bits("psid_offset", r.PSIDOffset)
	fits32Bits("psid", r.PSID)
	fits32Bits("psid_length", r.PSIDLength)
	fits32Bits("suffix", r.Suffix)
	fits32Bits("suffix_length", r.SuffixLength)
	fits32Bits("sharing_ratio", r.SharingRatio)
	fits32Bits("contiguous_ports", r.ContiguousPorts)
	p.numberIn("ce_prefix_length", r.CEPrefixLength, 1, 64)
	switch m.mode {
	case rules.MAPT, rules.MAPE:
		p.require(r.EALength != nil, "ea_length", "16")
		hasNoPSIDBits := model.Or(r.EALength, 0) == 32-r.IPv4Prefix.Bits()
		if hasNoPSIDBits && model.Or(r.PSIDLength, 0) > 0 {
			p.require(r.PSID != nil, "psid", "52")
		}
	case rules.DIVIPD, rules.DIVIPDE:
		p.require(r.SharingRatio != nil, "sharing_ratio", "16")
		if model.Or(r.SharingRatio, 1) > 1 {
			p.require(r.ContiguousPorts != nil, "contiguous_ports", "4")
		}
	}
}

func checkBinding(p place, m *modeKeys, b *model.Binding) {
	p.refuseKey(model.FirstOther(b, m.member), m, memberKeys)
	p.require(b.IPv4.IsValid(), "ipv4", `"192.0.2.7"`)
	p.require(b.IPv6.IsValid(), "ipv6", `"2001:db8::7"`)
	p.unicast("ipv4", b.IPv4, 4)
	p.unicast("ipv6", b.IPv6, 6)
	p.unicast("br_address", b.BRAddress, 6)
	if err := bindingfile.CheckCustomer(b.Customer); err != nil {
		p.fail("customer", "%v", err)
	}
	p.numberIn("psid", b.PSID, 0, math.MaxUint16)
	p.numberIn("psid_length", b.PSIDLength, 0, 16)
	if model.Or(b.PSIDLength, 0) > 0 {
		p.require(b.PSID != nil, "psid", "1")
	}
}

func checkDHCP(p place, d *model.Domain) {
	dhcp := d.DHCP
	p.refuseEmpty(model.FirstEmpty(dhcp))
	p.numberIn("leases_per_subscriber", dhcp.LeasesPerSubscriber, 1, 1<<16)
	p.numberIn("subscriber_prefix_length", dhcp.SubscriberPrefixLength, 1, 128)
	if most := len(rules.DHCP{}.Relays); len(dhcp.DHCPv6Relays) > most {
		p.fail("dhcpv6_relays", "dhcpv6_relays has more than %d prefixes; use shorter ones", most)
	}
	if len(dhcp.Servers) > 0 {
		checkDHCPServers(p, dhcp)
		return
	}
	p.numberIn("psid_length", dhcp.PSIDLength, 0, 16-model.Or(d.PSIDOffset, 0))
	p.durationIn("lease_time", dhcp.LeaseTime, time.Second, 365*model.Day)
	switch {
	case dhcp.RelayAddress.IsValid():
		p.fail("relay_address", `relay_address is for talking to a server; `+
			`add server = "192.0.2.10", or remove it for the relay to lease addresses itself`)
	case len(d.IPv4Pools) == 0:
		p.fail("", `with no server, the relay leases from the domain's ipv4_pools, and it has none; `+
			`add them, or server = "192.0.2.10"`)
	case model.Or(dhcp.PSIDLength, 0) > 0 && d.Mode == rules.FourOverSix:
		p.fail("psid_length", "4over6 gives whole addresses; remove psid_length, or use mode lw4o6")
	}
}

func checkDHCPServers(p place, dhcp *model.DHCP) {
	const serverSays = "%s is for the server to say; remove it, " +
		"or remove server for the relay to lease addresses itself"
	p.require(dhcp.RelayAddress.IsValid(), "relay_address", `"192.0.2.11"`)
	if dhcp.PSIDLength != nil {
		p.fail("psid_length", serverSays, "psid_length")
	}
	if dhcp.LeaseTime != nil {
		p.fail("lease_time", serverSays, "lease_time")
	}
	// The server may be on this host, so loopback addresses are good here.
	isReachable := func(a netip.Addr) bool { return a.Is4() && a.IsLoopback() || isUnicast(a, 4) }
	for _, server := range dhcp.Servers {
		if !isReachable(server.Addr()) {
			p.unreadable("server", server.Addr(), wantServer)
		}
	}
	if most := 1 + len(rules.DHCP{}.MoreServers); len(dhcp.Servers) > most {
		p.fail("server", "server has more than %d addresses; name fewer", most)
	}
	if !isReachable(dhcp.RelayAddress) {
		p.unreadable("relay_address", dhcp.RelayAddress, wantRelayAddress)
	}
}

package config

import (
	"net/netip"
	"slices"

	"softwired/internal/config/model"
	"softwired/pktio"
)

// MaxMTU is the largest that a link or a domain can have.
const MaxMTU = 9600

const (
	minMTU      = 68
	minIPv6MTU  = 1280
	maxGateways = 8 // of one family on one link
	maxMembers  = 8
)

func checkLinks(top place, m *model.Config) {
	var earlier []Link
	var carried pktio.Port
	for _, given := range linksOf(m) {
		p := top.inTable("port").inTable(given.Name)
		if !given.isPort {
			p = top.inList("link").item(given.index)
			p.printableName(given.Name, `"router-a"`)
			p.require(given.Carries != nil, "carries", `["internet", "access"]`)
			p = p.named("link", given.Name)
		}
		if len(earlier) == pktio.MaxLinks {
			p.fail("", "there are more than %d links; bond some, or spread them over more relays", pktio.MaxLinks)
			return
		}
		checkLink(p, &given.Link)
		l := given.compile()
		checkDistinct(p, &l, earlier)
		earlier = append(earlier, l)
		carried |= l.Carries
	}
	for side := pktio.Internet; side <= pktio.Access; side++ {
		if carried&side == 0 {
			top.inList("link").item(0).fail("carries",
				"no link carries the %s side; add %[1]q to carries, or add a link that has it", side)
		}
	}
}

func checkLink(p place, l *model.Link) {
	p.refuseEmpty(model.FirstEmpty(l))
	for _, word := range l.Carries {
		if sides[word] == pktio.Nowhere {
			p.fail("carries", `carries has %.40q; use "internet", "access" or both`, word)
		}
	}
	p.numberIn("mtu", l.MTU, minMTU, MaxMTU)
	p.numberIn("vlan", l.VLAN, 1, 4094)
	p.interfaceName("host_interface", l.HostInterface)
	if len(l.HostPorts) > 0 && l.HostInterface == "" {
		p.fail("host_ports", "host_ports opens ports on a host_interface; add one, or remove host_ports")
	}
	if len(l.HostSources) > 0 && len(l.HostPorts) == 0 {
		p.fail("host_sources", "host_sources says who may reach host_ports; add those, as in host_ports = [22]")
	}
	checkDevices(p, l)
	checkOwnAddress(p, "ipv4", l.IPv4, 4)
	checkOwnAddress(p, "ipv6", l.IPv6, 6)
	checkGateways(p, "ipv4_gateway", l.IPv4Gateways, anyVersion, l)
	checkGateways(p, "ipv6_gateway", l.IPv6Gateways, 6, l)
	if model.Or(l.ProxyARP, false) {
		p.require(l.IPv4.IsValid(), "ipv4", `"192.0.2.1/24"`)
	}
	usesIPv6 := l.IPv6.IsValid() || slices.ContainsFunc(l.IPv4Gateways, netip.Addr.Is6)
	if mtu := model.Or(l.MTU, defaultMTU); usesIPv6 && mtu < minIPv6MTU {
		p.fail("mtu", "mtu %d is too small for IPv6; use %d or more", mtu, minIPv6MTU)
	}
	if l.GatewayMAC != (model.MAC{}) && max(len(l.IPv4Gateways), len(l.IPv6Gateways)) > 1 {
		p.fail("gateway_mac", "gateway_mac cannot stand for several next hops; remove it, or name one")
	}
}

func checkDevices(p place, l *model.Link) {
	bond := pktio.Bond(l.Bond)
	switch {
	case l.Device != "" && len(l.Devices) > 0:
		p.fail("devices", "there is a device too; keep one of the two keys")
	case bond != "" && bond != pktio.LACP && bond != pktio.ActiveBackup:
		p.fail("bond", `there is no bond %.40q; use "lacp" or "active-backup"`, l.Bond)
	case len(l.Devices) > 1 && bond == "":
		p.fail("devices",
			`several devices need a bond; add bond = "lacp", or "active-backup" if the switch has no LACP`)
	case len(l.Devices) > maxMembers || len(slices.Compact(namesOf(l.Devices))) < len(l.Devices):
		p.fail("devices", "devices must be at most %d, and all different; correct the list", maxMembers)
	}
}

func checkOwnAddress(p place, key string, own netip.Prefix, v version) {
	if own.IsValid() && !isUnicast(own.Addr(), v) {
		p.unreadable(key, own, wantOwnAddress(v))
	}
}

func checkGateways(p place, key string, gateways []netip.Addr, v version, l *model.Link) {
	for i, gateway := range gateways {
		p.unicast(key, gateway, v)
		ownKey := "ipv4"
		subnet := l.IPv4
		example := exampleAddress[4]
		if gateway.Is6() {
			ownKey = "ipv6"
			subnet = l.IPv6
			example = exampleAddress[6]
		}
		switch {
		case i == maxGateways || slices.Contains(gateways[:i], gateway):
			p.fail(key, "%s must have at most %d next hops, all different; correct the list", key, maxGateways)
			return
		case v == anyVersion && gateway.Is6() && gateway.IsLinkLocalUnicast(): // every link has a link-local address
		case !subnet.IsValid():
			p.fail(key, "%s needs the port's own address; add %s = %q", key, ownKey, example)
		case gateway == subnet.Addr():
			p.fail(key, "%s %s is the port's own address; give the router's", key, gateway)
		case !subnet.Contains(gateway) && !gateway.IsLinkLocalUnicast() && !subnet.IsSingleIP():
			p.fail(key, "%s %s is not on the link %s; correct it or the port's %s",
				key, gateway, subnet.Masked(), ownKey)
		}
	}
}

// checkDistinct checks that a link can be told from each of the others.
func checkDistinct(p place, l *Link, others []Link) {
	for _, other := range others {
		switch {
		case other.Name == l.Name:
			p.fail("name", "%s has that name too; give each its own", other.Title())
		case len(l.Devices) > 0 && slices.Equal(l.Devices, other.Devices) && l.VLAN == other.VLAN:
			p.fail("device", `device %q is %s's too; give them different vlan values or a device each, `+
				`or make them one link that carries both sides`,
				l.Device(), other.Title())
		case l.Hosted && l.HostInterface == other.HostInterface:
			p.fail("host_interface", "host_interface %q is %s's too; give each its own name",
				l.HostInterface, other.Title())
		}
	}
}

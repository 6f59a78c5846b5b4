package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"softwired/pktio"
	"softwired/pktio/dpdk"
	"softwired/relay"
)

const (
	maxMTU      = 9000
	minMTU      = 68
	minIPv6MTU  = 1280
	maxGateways = 8 // of one family on one link
	maxMembers  = 8
)

// A Link is a [[link]], or a port, which is a link that is named after the one side that it carries.
type Link struct {
	relay.Link
	Number                 int
	Name                   string
	IsPort                 bool
	Devices                []string
	Bond                   dpdk.Bond
	HostInterface          string
	IPv4Length, IPv6Length int // of its subnets
}

// Place returns where the link is in the config, for a message.
func (l *Link) Place() string {
	if l.IsPort {
		return "[port." + l.Name + "]"
	}
	return fmt.Sprintf("link %q", l.Name)
}

// Title returns what the link is called in a sentence.
func (l *Link) Title() string {
	if l.IsPort {
		return "the " + l.Name + " port"
	}
	return l.Place()
}

// Device returns the link's devices as one text.
func (l *Link) Device() string { return strings.Join(l.Devices, " + ") }

// First returns the first link that carries a side. There always is one.
func (c *Config) First(side pktio.Port) *Link {
	return &c.Links[slices.IndexFunc(c.Links, func(l Link) bool { return l.Carries&side != 0 })]
}

// MTU returns the least MTU of a side's links.
func (c *Config) MTU(side pktio.Port) int {
	mtu := maxMTU
	for _, l := range c.Links {
		if l.Carries&side != 0 {
			mtu = min(mtu, l.MTU)
		}
	}
	return mtu
}

var linkKeys = []string{
	"device", "devices", "bond", "mac", "mtu", "vlan", "ipv4", "ipv4_gateway", "ipv6", "ipv6_gateway", "gateway_mac", "proxy_arp", "host_interface",
}

func (c *Config) readLinks(ports section, links []section) {
	ports.allow([]string{"internet", "access"})
	for side := pktio.Internet; side <= pktio.Access; side++ {
		// With no links at all the ports are there, if empty: replay and lookup need nothing of them.
		if s := ports.table(side.String()); s.values != nil || len(links) == 0 {
			s.allow(linkKeys)
			c.addLink(s, Link{Name: side.String(), IsPort: true, Link: relay.Link{Carries: side}})
		}
	}
	for _, s := range links {
		s.allow(with(linkKeys, "name", "carries"))
		s.require("name", `"router-a"`)
		s.require("carries", `["internet", "access"]`)
		l := Link{Name: s.name(`"router-a"`)}
		if l.Name != "" {
			s.place = l.Place()
		}
		l.Carries = s.sides()
		c.addLink(s, l)
	}
	for side := pktio.Internet; side <= pktio.Access; side++ {
		if !slices.ContainsFunc(c.Links, func(l Link) bool { return l.Carries&side != 0 }) {
			links[0].fail("carries", "no link carries the %s side; add %[1]q to carries, or add a link that has it", side)
		}
	}
}

func (s section) sides() (sides pktio.Port) {
	for _, word := range s.oneOrMore("carries") {
		switch strings.ToLower(word) {
		case "internet":
			sides |= pktio.Internet
		case "access":
			sides |= pktio.Access
		default:
			s.fail("carries", `carries has %.40q; use "internet", "access" or both`, word)
		}
	}
	return sides
}

func (c *Config) addLink(s section, l Link) {
	l.Number, l.MAC, l.GatewayMAC = len(c.Links)+1, s.mac("mac"), s.mac("gateway_mac")
	l.MTU, l.VLAN = s.number("mtu", 1500, minMTU, maxMTU), s.number("vlan", 0, 1, 4094)
	l.HostInterface = s.interfaceName("host_interface")
	l.Hosted = l.HostInterface != ""
	l.readDevices(s)
	l.readAddresses(s)
	if l.Number > pktio.MaxLinks {
		s.fail("", "there are more than %d links; bond some, or spread them over more relays", pktio.MaxLinks)
		return
	}
	for _, other := range c.Links {
		switch {
		case other.Name == l.Name:
			s.fail("name", "%s has that name too; give each its own", other.Title())
		case len(l.Devices) > 0 && slices.Equal(l.Devices, other.Devices) && l.VLAN == other.VLAN:
			s.fail("device", `device %q is %s's too; give them different vlan values or a device each, or make them one link that carries both sides`,
				l.Device(), other.Title())
		case l.Hosted && l.HostInterface == other.HostInterface:
			s.fail("host_interface", "host_interface %q is %s's too; give each its own name", l.HostInterface, other.Title())
		}
	}
	c.Links = append(c.Links, l)
}

func (l *Link) readDevices(s section) {
	l.Devices, l.Bond = s.oneOrMore("devices"), dpdk.Bond(strings.ToLower(s.text("bond")))
	if device := s.text("device"); device != "" {
		l.Devices = []string{device}
	}
	switch {
	case s.has("device") && s.has("devices"):
		s.fail("devices", "there is a device too; keep one of the two keys")
	case s.has("bond") && l.Bond != dpdk.LACP && l.Bond != dpdk.ActiveBackup:
		s.fail("bond", `there is no bond %.40q; use "lacp" or "active-backup"`, l.Bond)
	case len(l.Devices) > 1 && l.Bond == "":
		s.fail("devices", `several devices need a bond; add bond = "lacp", or "active-backup" if the switch has no LACP`)
	case len(l.Devices) > maxMembers || len(slices.Compact(namesOf(l.Devices))) < len(l.Devices):
		s.fail("devices", "devices must be at most %d, and all different; correct the list", maxMembers)
	}
}

func (l *Link) readAddresses(s section) {
	subnet4, subnet6 := s.ownAddress("ipv4", 4), s.ownAddress("ipv6", 6)
	l.IPv4, l.IPv4Length, l.IPv6, l.IPv6Length = subnet4.Addr(), subnet4.Bits(), subnet6.Addr(), subnet6.Bits()
	l.IPv4Gateways, l.IPv6Gateways = s.gateways("ipv4_gateway", 0, subnet4, subnet6), s.gateways("ipv6_gateway", 6, subnet4, subnet6)
	if s.flag("proxy_arp", false) {
		s.require("ipv4", `"192.0.2.1/24"`)
		l.ProxyARP = subnet4.Masked()
	}
	switch {
	case (l.IPv6.IsValid() || slices.ContainsFunc(l.IPv4Gateways, netip.Addr.Is6)) && l.MTU < minIPv6MTU:
		s.fail("mtu", "mtu %d is too small for IPv6; use %d or more", l.MTU, minIPv6MTU)
	case s.has("gateway_mac") && max(len(l.IPv4Gateways), len(l.IPv6Gateways)) > 1:
		s.fail("gateway_mac", "gateway_mac cannot stand for several next hops; remove it, or name one")
	}
}

var exampleAddress = map[int]string{4: "198.51.100.1/24", 6: "2001:db8:eeee:6::1/64"}

func (s section) ownAddress(key string, version int) netip.Prefix {
	want := fmt.Sprintf("the port's IPv%d address and its length, such as %q", version, exampleAddress[version])
	return parsed(s, key, want, func(text string) (netip.Prefix, error) {
		p, err := netip.ParsePrefix(text)
		if err == nil && !usable(p.Addr(), version) {
			return netip.Prefix{}, errWrongKind
		}
		return p, err
	})
}

// gateways reads one next hop or a list, of an IP version, or of either if that is 0.
func (s section) gateways(key string, version int, subnet4, subnet6 netip.Prefix) (all []netip.Addr) {
	for _, text := range s.oneOrMore(key) {
		gateway := s.parseAddress(key, text, version)
		ownKey, subnet, example := "ipv4", subnet4, exampleAddress[4]
		if gateway.Is6() {
			ownKey, subnet, example = "ipv6", subnet6, exampleAddress[6]
		}
		switch {
		case !gateway.IsValid():
		case slices.Contains(all, gateway) || len(all) == maxGateways:
			s.fail(key, "%s must have at most %d next hops, all different; correct the list", key, maxGateways)
		case version == 0 && gateway.Is6() && gateway.IsLinkLocalUnicast(): // every link has a link-local address
		case !subnet.IsValid():
			s.fail(key, "%s needs the port's own address; add %s = %q", key, ownKey, example)
		case gateway == subnet.Addr():
			s.fail(key, "%s %s is the port's own address; give the router's", key, gateway)
		case !subnet.Contains(gateway) && !gateway.IsLinkLocalUnicast() && !subnet.IsSingleIP():
			s.fail(key, "%s %s is not on the link %s; correct it or the port's %s", key, gateway, subnet.Masked(), ownKey)
		}
		all = append(all, gateway)
	}
	return all
}

var interfaceName = regexp.MustCompile(`^\w[\w.@-]{0,14}$`)

func (s section) interfaceName(key string) string {
	return parsed(s, key, `an interface's name, of at most 15 letters, digits and dashes`, func(text string) (string, error) {
		if !interfaceName.MatchString(text) {
			return "", errWrongKind
		}
		return text, nil
	})
}

func (s section) mac(key string) [6]byte {
	return parsed(s, key, `a unicast MAC address, such as "02:00:00:00:04:01"`, func(text string) ([6]byte, error) {
		mac, err := net.ParseMAC(text)
		if err != nil || len(mac) != 6 || mac[0]&1 != 0 || [6]byte(mac) == [6]byte{} {
			return [6]byte{}, errWrongKind
		}
		return [6]byte(mac), nil
	})
}

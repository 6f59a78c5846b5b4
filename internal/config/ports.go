package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"

	"softwired/pktio"
	"softwired/pktio/dpdk"
	"softwired/relay"
)

const (
	maxMTU     = 9000
	minMTU     = 68
	minIPv6MTU = 1280
)

// A Port is one side of the relay.
type Port struct {
	relay.Port
	ID                     pktio.Port
	Name                   string
	Device                 string
	HostInterface          string
	IPv4Length, IPv6Length int // of the link's prefixes
}

// Ports returns the internet port and the access port.
func (c *Config) Ports() []Port { return []Port{c.Internet, c.Access} }

// Devices returns what DPDK must open for the config. The internet port's device is the first, and
// the access port's the last.
func (c *Config) Devices() (devices []dpdk.Device) {
	for i, p := range c.Ports() {
		if i == 0 || !c.OneArmed() {
			devices = append(devices, dpdk.Device{Spec: p.Device})
		}
		device := &devices[len(devices)-1]
		device.Ports, device.MTU = device.Ports|p.ID, max(device.MTU, p.MTU)
		if p.MAC != [6]byte{} {
			device.MACs = append(device.MACs, p.MAC)
		}
	}
	return devices
}

// OneArmed reports whether both ports are on one device.
func (c *Config) OneArmed() bool {
	return c.Internet.Device != "" && c.Internet.Device == c.Access.Device
}

func (c *Config) readPorts(s section) {
	s.allow([]string{"internet", "access"})
	access := s.table("access")
	c.Internet, c.Access = readPort(s.table("internet"), pktio.Internet), readPort(access, pktio.Access)
	if c.OneArmed() && c.Internet.VLAN == c.Access.VLAN {
		access.fail("device", "device %q is the internet port's too; give the ports different vlan values, or a device each", c.Access.Device)
	}
	if c.Access.Hosted && c.Access.HostInterface == c.Internet.HostInterface {
		access.fail("host_interface", "host_interface %q is the internet port's too; give each its own name", c.Access.HostInterface)
	}
}

func readPort(s section, id pktio.Port) Port {
	s.allow([]string{"device", "mac", "mtu", "vlan", "ipv4", "ipv4_gateway", "ipv6", "ipv6_gateway", "gateway_mac", "host_interface"})
	p := Port{ID: id, Name: id.String(), Device: s.text("device"), Port: relay.Port{
		MAC: s.mac("mac"), GatewayMAC: s.mac("gateway_mac"),
		MTU: s.number("mtu", 1500, minMTU, maxMTU), VLAN: s.number("vlan", 0, 1, 4094),
	}}
	p.HostInterface = s.interfaceName("host_interface")
	p.Hosted = p.HostInterface != ""
	p.IPv4, p.IPv4Length, p.IPv4Gateway = s.link("ipv4", 4, "198.51.100.1/24")
	p.IPv6, p.IPv6Length, p.IPv6Gateway = s.link("ipv6", 6, "2001:db8:eeee:6::1/64")
	if p.IPv6.IsValid() && p.MTU < minIPv6MTU {
		s.fail("mtu", "mtu %d is too small for IPv6; use %d or more", p.MTU, minIPv6MTU)
	}
	return p
}

// link reads a port's address and gateway in one family.
func (s section) link(key string, version int, example string) (own netip.Addr, length int, gateway netip.Addr) {
	p := parsed(s, key, fmt.Sprintf("the port's IPv%d address and its length, such as %q", version, example), func(text string) (netip.Prefix, error) {
		p, err := netip.ParsePrefix(text)
		if err == nil && !usable(p.Addr(), version) {
			return netip.Prefix{}, errWrongKind
		}
		return p, err
	})
	gatewayKey := key + "_gateway"
	switch gateway = s.address(gatewayKey, version); {
	case !gateway.IsValid():
	case !p.IsValid():
		s.fail(gatewayKey, "%s needs the port's own address; add %s = %q", gatewayKey, key, example)
	case gateway == p.Addr():
		s.fail(gatewayKey, "%s %s is the port's own address; give the router's", gatewayKey, gateway)
	case !p.Contains(gateway) && !gateway.IsLinkLocalUnicast() && !p.IsSingleIP():
		s.fail(gatewayKey, "%s %s is not on the link %s; correct it or the port's %s", gatewayKey, gateway, p.Masked(), key)
	}
	return p.Addr(), p.Bits(), gateway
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

// checkMTUs checks that each domain's packets fit the links that they cross.
func (c *Config) checkMTUs(domains []section) error {
	for _, path := range c.Table.Paths()[1:] {
		s, d := domains[path.Domain], &c.Table.Domains()[path.Domain]
		s.place = fmt.Sprintf("domain %q", d.Name)
		mtu, least := c.Access.MTU, minIPv6MTU
		if d.MTU != 0 {
			mtu = d.MTU
		}
		if !path.Translates && path.Relay.Is4() {
			least = 576
		}
		switch {
		case mtu > c.Access.MTU:
			s.fail("mtu", "mtu %d is more than the access port's %d; lower it, or raise the port's", mtu, c.Access.MTU)
		case mtu < least:
			s.fail("mtu", "an mtu of %d is too small for mode %s; use %d or more", mtu, d.Mode, least)
		case path.Inner6 && c.Internet.MTU < minIPv6MTU:
			s.fail("mode", "mode %s sends IPv6 to the internet port, whose mtu is %d; raise that to %d or more", d.Mode, c.Internet.MTU, minIPv6MTU)
		}
		if s.doc.err != nil {
			return s.doc.err
		}
	}
	return nil
}

// Missing returns what a live relay needs and the config lacks. Replay and lookup do without.
func (c *Config) Missing() (faults []error) {
	var internet, access [2]bool // which families each port carries
	for _, path := range c.Table.Paths()[1:] {
		internet[0], internet[1] = internet[0] || !path.Inner6, internet[1] || path.Inner6
		outer4 := !path.Translates && path.Relay.Is4()
		access[0], access[1] = access[0] || outer4, access[1] || !outer4
	}
	return append(c.Internet.missing(internet), c.Access.missing(access)...)
}

func (p *Port) missing(carries [2]bool) (faults []error) {
	lack := func(format string, args ...any) {
		faults = append(faults, fmt.Errorf("[port.%s]: %s", p.Name, fmt.Sprintf(format, args...)))
	}
	if p.Device == "" {
		lack(`device is missing; add a PCI address such as "0000:3b:00.0", or a virtual device such as "net_tap0,iface=%s"`, p.Name)
	}
	for i, key := range [2]string{"ipv4", "ipv6"} {
		switch own, gateway := [2]netip.Addr{p.IPv4, p.IPv6}[i], [2]netip.Addr{p.IPv4Gateway, p.IPv6Gateway}[i]; {
		case !carries[i]:
		case !own.IsValid():
			lack("%s is missing, and the domains send that family here; add the port's address and its length", key)
		case !gateway.IsValid() && p.GatewayMAC == [6]byte{}:
			lack("%s_gateway is missing; add the next router's address, or gateway_mac", key)
		}
	}
	return faults
}

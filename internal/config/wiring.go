package config

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"softwired/pktio"
	"softwired/pktio/dpdk"
)

// portArgument tells apart the ports of an mlx4 NIC, which have one address.
var portArgument = regexp.MustCompile(`,port=\d+\b`)

// namesOf returns DPDK's names for some devices, in order.
func namesOf(specs []string) (names []string) {
	for _, spec := range specs {
		name, pci := dpdk.Name(spec)
		if pci {
			name += portArgument.FindString(spec)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

// Devices returns what DPDK must open for the config. Links on different VLANs may share one.
func (c *Config) Devices() (devices []dpdk.Device) {
	for _, l := range c.Links {
		at := slices.IndexFunc(devices, func(d dpdk.Device) bool {
			return slices.Equal(d.Members, l.Devices) && d.Bond == l.Bond
		})
		if at < 0 {
			at = len(devices)
			devices = append(devices, dpdk.Device{Members: l.Devices, Bond: l.Bond})
		}
		d := &devices[at]
		d.Ports |= l.Carries
		d.Links |= 1 << l.Number
		d.MTU = max(d.MTU, l.MTU)
		if l.MAC != [6]byte{} {
			d.MACs = append(d.MACs, l.MAC)
		}
		if l.VLAN != 0 {
			d.VLANs = append(d.VLANs, l.VLAN)
		}
	}
	for i, d := range devices {
		if d.Bond == "" && len(d.Members) == 1 {
			devices[i].Spec = d.Members[0]
			devices[i].Members = nil
		}
	}
	return devices
}

// Missing returns what a live relay needs and the config lacks. Replay and lookup do without.
func (c *Config) Missing() (faults []error) {
	var needs [pktio.Access + 1][2]bool // IPv4 and IPv6, on each side
	for _, path := range c.Table.Paths()[1:] {
		needs[pktio.Internet][familyOf(path.Inner6)] = true
		needs[pktio.Access][familyOf(path.Translates || !path.Relay.Is4())] = true
	}
	for i, l := range c.Links {
		for _, lack := range append(c.deviceFaults(i), c.familyFaults(&c.Links[i], needs)...) {
			faults = append(faults, fmt.Errorf("%s: %s", l.Place(), lack))
		}
	}
	return faults
}

func familyOf(v6 bool) int {
	if v6 {
		return 1
	}
	return 0
}

func (c *Config) deviceFaults(i int) (faults []string) {
	l := &c.Links[i]
	if len(l.Devices) == 0 {
		return []string{
			fmt.Sprintf(`device is missing; add a PCI address such as "0000:3b:00.0", `+
				`or a virtual device such as "net_tap0,iface=%.15s"`, l.Name),
		}
	}
	if name := variable.FindString(strings.Join(l.Devices, " ")); name != "" {
		return []string{"the environment has no value for " + name + "; set it, or name the device itself"}
	}
	for _, other := range c.Links[:i] {
		shared := slices.ContainsFunc(namesOf(l.Devices), func(name string) bool {
			return slices.Contains(namesOf(other.Devices), name)
		})
		if shared && (!slices.Equal(l.Devices, other.Devices) || l.Bond != other.Bond) {
			faults = append(faults, fmt.Sprintf("it shares a device with %s; write their devices and bond alike, "+
				"or give each its own", other.Title()))
		}
	}
	return faults
}

// familyFaults says what l lacks for a family that one of its sides needs, unless another link has that.
func (c *Config) familyFaults(l *Link, needs [pktio.Access + 1][2]bool) (faults []string) {
	for family := range 2 {
		for side := pktio.Internet; side <= pktio.Access; side++ {
			serves := func(other Link) bool { return other.Carries&side != 0 && other.lack(family) == "" }
			if needs[side][family] && c.First(side) == l && !slices.ContainsFunc(c.Links, serves) {
				faults = append(faults, l.lack(family))
				break
			}
		}
	}
	return faults
}

func (l *Link) lack(family int) string {
	key := "ipv4"
	own := l.IPv4
	gateways := l.IPv4Gateways
	if family == familyOf(true) {
		key = "ipv6"
		own = l.IPv6
		gateways = l.IPv6Gateways
	}
	switch {
	case !own.IsValid() && !slices.ContainsFunc(gateways, netip.Addr.Is6):
		return key + " is missing, and the domains send that family here; add the port's address and its length"
	case len(gateways) == 0 && l.GatewayMAC == [6]byte{}:
		return key + "_gateway is missing; add the next router's address, or gateway_mac"
	}
	return ""
}

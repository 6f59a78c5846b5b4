package config

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"softwired/pktio"
)

// portArgument tells apart the ports of an mlx4 NIC, which have one address.
var portArgument = regexp.MustCompile(`,port=\d+\b`)

// namesOf returns the names of some devices, in order.
func namesOf(specs []string) (names []string) {
	for _, spec := range specs {
		name, pci := pktio.DeviceName(spec)
		if pci {
			name += portArgument.FindString(spec)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return names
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

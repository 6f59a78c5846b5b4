package config

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/config/model"
	"softwired/pktio"
	"softwired/relay"
)

const defaultMTU = 1500

// sides are the words of carries and side.
var sides = map[string]pktio.Port{"internet": pktio.Internet, "access": pktio.Access}

// A Link is a [[link]], or a port, which is a link that is named after the one side that it carries.
type Link struct {
	relay.Link
	Number                 int
	Name                   string
	IsPort                 bool
	Devices                []string
	Bond                   pktio.Bond
	HostInterface          string
	HostPorts              []model.PortRange // that are open on it
	HostSources            []netip.Prefix    // to these, or if there are none, to all
	IPv4Length, IPv6Length int               // of its subnets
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
	mtu := MaxMTU
	for _, l := range c.Links {
		if l.Carries&side != 0 {
			mtu = min(mtu, l.MTU)
		}
	}
	return mtu
}

// A givenLink is a port or a [[link]] of a model, in one form.
type givenLink struct {
	model.Link
	isPort bool
	index  int // among the [[link]] tables
	number int // among all, from 1
}

// linksOf returns a model's ports, and then its other links.
func linksOf(m *model.Config) (all []givenLink) {
	addPort := func(side string, port *model.Link) {
		// With no links at all the ports are there, if empty: replay and lookup need nothing of them.
		if port != nil || len(m.Links) == 0 {
			l := givenLink{Link: model.Or(port, model.Link{}), isPort: true, number: len(all) + 1}
			l.Name = side
			l.Carries = []string{side}
			all = append(all, l)
		}
	}
	addPort("internet", m.Ports.Internet)
	addPort("access", m.Ports.Access)
	for i, l := range m.Links {
		all = append(all, givenLink{Link: l, index: i, number: len(all) + 1})
	}
	return all
}

func (g *givenLink) compile() Link {
	l := Link{
		Number:        g.number,
		Name:          g.Name,
		IsPort:        g.isPort,
		Devices:       g.Devices,
		Bond:          pktio.Bond(g.Bond),
		HostInterface: g.HostInterface,
		HostPorts:     g.HostPorts,
		HostSources:   g.HostSources,
		IPv4Length:    g.IPv4.Bits(),
		IPv6Length:    g.IPv6.Bits(),
		Link: relay.Link{
			IPv4Gateways: g.IPv4Gateways,
			IPv6Gateways: g.IPv6Gateways,
			MAC:          g.MAC,
			VLAN:         model.Or(g.VLAN, 0),
			MTU:          model.Or(g.MTU, defaultMTU),
			IPv4:         g.IPv4.Addr(),
			IPv6:         g.IPv6.Addr(),
			GatewayMAC:   g.GatewayMAC,
			Hosted:       g.HostInterface != "",
		},
	}
	for _, word := range g.Carries {
		l.Carries |= sides[word]
	}
	if g.Device != "" {
		l.Devices = []string{g.Device}
	}
	l.Devices = slices.Clone(l.Devices)
	for i := range l.Devices {
		l.Devices[i] = fromEnvironment(l.Devices[i])
	}
	if model.Or(g.ProxyARP, false) {
		l.ProxyARP = g.IPv4.Masked()
	}
	return l
}

// variable is how a device is named by the environment: $NAME, ${NAME}, or for one of a list, ${NAME[1]}.
var variable = regexp.MustCompile(`\$(?:(\w+)|\{(\w+)(?:\[(\d{1,3})\])?\})`)

// fromEnvironment fills in the variables of a device, and leaves those that have no value. Kubernetes' device plugin
// sets one for each resource, with commas between the PCI addresses.
func fromEnvironment(device string) string {
	return variable.ReplaceAllStringFunc(device, func(name string) string {
		parts := variable.FindStringSubmatch(name)
		values := strings.Split(os.Getenv(parts[1]+parts[2]), ",")
		if at, _ := strconv.Atoi(parts[3]); at < len(values) && values[at] != "" {
			return strings.TrimSpace(values[at])
		}
		return name
	})
}

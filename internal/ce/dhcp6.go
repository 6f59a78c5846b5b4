package ce

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"softwired/internal/config"
	"softwired/rules"
)

// A delegation is a prefix, and what came with it.
type delegation struct {
	prefix   netip.Prefix
	server   dhcpv6.DUID
	softwire *Softwire
	err      error // why there is no softwire
}

// askDHCPv6 is a lessor (RFC 8415, 18.2).
func askDHCPv6(ctx context.Context, c *config.Config, old *lease[delegation], rebinding bool) (*lease[delegation], error) {
	iface, err := net.InterfaceByName(c.CE.DHCPv6)
	if err != nil {
		return nil, err
	}
	own, err := linkLocal(iface)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP("udp6", net.UDPAddrFromAddrPort(netip.AddrPortFrom(own, dhcpv6.DefaultClientPort)))
	if err != nil {
		return nil, fmt.Errorf("%w; stop any other DHCPv6 client there, or give the prefix in the config", err)
	}
	defer conn.Close()

	call := func(kind, want dhcpv6.MessageType, about *delegation) (reply *dhcpv6.Message, err error) {
		m := request6(kind, iface, containerOf(c.Domains[0].Mode), about)
		servers := netip.AddrPortFrom(netip.MustParseAddr("ff02::1:2").WithZone(own.Zone()), dhcpv6.DefaultServerPort)
		err = exchange(ctx, conn, servers, m.ToBytes(), func(b []byte) bool {
			reply, err = dhcpv6.MessageFromBytes(b)
			return err == nil && reply.MessageType == want && reply.TransactionID == m.TransactionID &&
				reply.Options.ServerID() != nil && m.Options.ClientID().Equal(reply.Options.ClientID())
		})
		return reply, err
	}
	kind := dhcpv6.MessageTypeRenew
	if rebinding {
		kind = dhcpv6.MessageTypeRebind
	}
	if old == nil {
		offer, err := call(dhcpv6.MessageTypeSolicit, dhcpv6.MessageTypeAdvertise, nil)
		if kind = dhcpv6.MessageTypeRequest; err == nil {
			old, err = readDelegation(offer)
		}
		if err != nil {
			return nil, err
		}
	}
	reply, err := call(kind, dhcpv6.MessageTypeReply, &old.value)
	if err != nil {
		return nil, err
	}
	granted, err := readDelegation(reply)
	if err == nil {
		granted.value.softwire, granted.value.err = provision(ctx, c, granted.value.prefix, reply)
	}
	return granted, err
}

func linkLocal(iface *net.Interface) (netip.Addr, error) {
	addresses, _ := iface.Addrs()
	for _, a := range addresses {
		if p, _ := netip.ParsePrefix(a.String()); p.Addr().Is6() && p.Addr().IsLinkLocalUnicast() {
			return p.Addr().WithZone(fmt.Sprint(iface.Index)), nil
		}
	}
	return netip.Addr{}, fmt.Errorf("%s has no link-local address yet; bring it up", iface.Name)
}

func request6(kind dhcpv6.MessageType, iface *net.Interface, container int, about *delegation) *dhcpv6.Message {
	m, _ := dhcpv6.NewMessage() // it fails only without randomness
	m.MessageType = kind
	m.AddOption(dhcpv6.OptClientID(&dhcpv6.DUIDLL{HWType: iana.HWTypeEthernet, LinkLayerAddr: iface.HardwareAddr}))
	m.AddOption(dhcpv6.OptElapsedTime(0))
	m.AddOption(dhcpv6.OptRequestedOption(dhcpv6.OptionCode(container), dhcpv6.OptionAFTRName))
	association := &dhcpv6.OptIAPD{IaId: [4]byte{3: 1}}
	if about != nil {
		association.Options.Add(&dhcpv6.OptIAPrefix{Prefix: &net.IPNet{IP: about.prefix.Addr().AsSlice(), Mask: net.CIDRMask(about.prefix.Bits(), 128)}})
		if kind != dhcpv6.MessageTypeRebind {
			m.AddOption(dhcpv6.OptServerID(about.server))
		}
	}
	m.AddOption(association)
	return m
}

// readDelegation takes the prefix that is preferred longest: on a change, a server lists the old one too.
func readDelegation(reply *dhcpv6.Message) (*lease[delegation], error) {
	association := reply.Options.OneIAPD()
	if association == nil {
		return nil, errors.New("the server delegates no prefix")
	}
	var best *dhcpv6.OptIAPrefix
	for _, p := range association.Options.Prefixes() {
		if p.Prefix != nil && p.ValidLifetime > 0 && (best == nil || p.PreferredLifetime > best.PreferredLifetime) {
			best = p
		}
	}
	if best == nil {
		return nil, errRefused
	}
	prefix, err := netip.ParsePrefix(best.Prefix.String())
	return timed(delegation{prefix: prefix.Masked(), server: reply.Options.ServerID()}, association.T1, association.T2, best.ValidLifetime), err
}

// provision makes the softwire from a reply's options, or if it has none, from the config's rules.
func provision(ctx context.Context, c *config.Config, prefix netip.Prefix, reply *dhcpv6.Message) (*Softwire, error) {
	d, table := c.Domains[0], c.Table
	container, name := reply.GetOneOption(dhcpv6.OptionCode(containerOf(d.Mode))), reply.GetOneOption(dhcpv6.OptionAFTRName)
	var err error
	switch {
	case container != nil:
		d, err = readContainer(d, container.ToBytes(), prefix)
	case name != nil && d.Mode.HasBindings():
		d.BRAddress, err = resolveAFTR(ctx, name.ToBytes())
	case len(table.Domains()) > 0:
		return Derive(c.CE, table, prefix)
	default:
		return nil, fmt.Errorf("the server sends no option %d, which mode %s needs; plan --format kea writes one", containerOf(d.Mode), d.Mode)
	}
	if err == nil {
		table, err = rules.Build([]rules.Domain{d})
	}
	if err != nil {
		return nil, err
	}
	if len(d.Bindings) > 0 {
		prefix = netip.PrefixFrom(netip.AddrFrom16(d.Bindings[0].IPv6), 128)
	}
	return Derive(c.CE, table, prefix)
}

// readName reads the name of RFC 6334.
func readName(b []byte) (string, error) {
	var labels []string
	for ; len(b) > 0 && b[0] > 0 && b[0] < 64 && len(b) > int(b[0]); b = b[1+b[0]:] {
		labels = append(labels, string(b[1:1+b[0]]))
	}
	if len(labels) == 0 || len(b) == 0 || b[0] != 0 {
		return "", errors.New("the AFTR's name cannot be read")
	}
	return strings.Join(labels, ".") + ".", nil
}

func resolveAFTR(ctx context.Context, option []byte) (netip.Addr, error) {
	name, err := readName(option)
	if err != nil {
		return netip.Addr{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip6", name)
	if err != nil {
		return netip.Addr{}, err
	}
	return slices.MinFunc(addresses, netip.Addr.Compare), nil // the same one each time, or each renewal would be a change
}

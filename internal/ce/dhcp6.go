package ce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/internal/config"
	"softwired/rules"
)

// A delegation is a prefix, and what came with it.
type delegation struct {
	prefix     netip.Prefix
	server     dhcpv6.DUID
	isAddress  bool // the prefix is one address, from an IA_NA
	softwire   *Softwire
	err        error                   // why there is no softwire
	unresolved *lease[*dhcpv6.Message] // the reply, while the relay's name in it does not resolve
}

// askDHCPv6 is a lessor (RFC 8415, 18.2).
func askDHCPv6(
	ctx context.Context,
	c *config.Config,
	old *lease[delegation],
	rebinding bool,
) (*lease[delegation], error) {
	if old != nil && old.value.unresolved != nil && time.Now().Before(old.value.unresolved.renew) {
		again := *old
		again.renew = old.value.unresolved.renew
		return provided(ctx, c, &again, old.value.unresolved.value), nil
	}
	iface, err := net.InterfaceByName(c.CE.DHCPv6)
	if err != nil {
		return nil, err
	}
	own := addressOf(iface, func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() }).WithZone(
		fmt.Sprint(iface.Index))
	if !own.IsValid() {
		return nil, fmt.Errorf("%s has no link-local address yet; bring it up", iface.Name)
	}
	all, _ := net.Interfaces()
	name, err := identify(iface, all, c.StateDir)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP("udp6", net.UDPAddrFromAddrPort(netip.AddrPortFrom(own, dhcpv6.DefaultClientPort)))
	if err != nil {
		return nil, fmt.Errorf("%w; stop any other DHCPv6 client there, or give the prefix in the config", err)
	}
	defer conn.Close()

	call := func(kind, want dhcpv6.MessageType, about *delegation) (reply *dhcpv6.Message, err error) {
		m := request6(kind, name, c.Domains[0].Mode, about)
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
		kind = dhcpv6.MessageTypeRequest
		if err == nil {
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
	if err != nil {
		return nil, err
	}
	return provided(ctx, c, granted, reply), nil
}

// provided gives a lease its softwire. If a name does not resolve, the lease is due again soon, to try that alone.
func provided(ctx context.Context, c *config.Config, l *lease[delegation], reply *dhcpv6.Message) *lease[delegation] {
	l.value.softwire, l.value.err = provision(ctx, c, l.value.prefix, reply)
	l.value.unresolved = nil
	if errors.As(l.value.err, new(*net.DNSError)) {
		l.value.unresolved = &lease[*dhcpv6.Message]{value: reply, renew: l.renew}
		l.renew = time.Now().Add(3 * time.Second)
	}
	return l
}

// addressOf returns an interface's first address of some kind, or none.
func addressOf(iface *net.Interface, wanted func(netip.Addr) bool) netip.Addr {
	addresses, _ := iface.Addrs()
	for _, a := range addresses {
		if p, _ := netip.ParsePrefix(a.String()); wanted(p.Addr()) {
			return p.Addr()
		}
	}
	return netip.Addr{}
}

func request6(kind dhcpv6.MessageType, name dhcpv6.DUID, mode rules.Mode, about *delegation) *dhcpv6.Message {
	m, _ := dhcpv6.NewMessage() // it fails only without randomness
	m.MessageType = kind
	m.AddOption(dhcpv6.OptClientID(name))
	m.AddOption(dhcpv6.OptElapsedTime(0))
	m.AddOption(dhcpv6.OptRequestedOption(dhcpv6.OptionCode(containerOf(mode)), dhcpv6.OptionAFTRName))
	prefixes := &dhcpv6.OptIAPD{IaId: [4]byte{3: 1}}
	addresses := &dhcpv6.OptIANA{IaId: [4]byte{3: 1}}
	if about != nil {
		prefixes.Options.Add(&dhcpv6.OptIAPrefix{
			Prefix: &net.IPNet{IP: about.prefix.Addr().AsSlice(), Mask: net.CIDRMask(about.prefix.Bits(), 128)},
		})
		addresses.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: about.prefix.Addr().AsSlice()})
		if kind != dhcpv6.MessageTypeRebind {
			m.AddOption(dhcpv6.OptServerID(about.server))
		}
	}
	if about == nil || !about.isAddress {
		m.AddOption(prefixes)
	}
	if about == nil && mode.HasBindings() || about != nil && about.isAddress { // a binding needs only one address
		m.AddOption(addresses)
	}
	return m
}

// readDelegation takes the prefix that is preferred longest: on a change, a server lists the old one too.
// With no prefix, it takes an address.
func readDelegation(reply *dhcpv6.Message) (*lease[delegation], error) {
	association := cmp.Or(reply.Options.OneIAPD(), &dhcpv6.OptIAPD{})
	addresses := reply.Options.OneIANA()
	if reply.Options.OneIAPD() == nil && addresses == nil {
		return nil, errors.New("the server delegates no prefix")
	}
	var best *dhcpv6.OptIAPrefix
	for _, p := range association.Options.Prefixes() {
		if p.Prefix != nil && p.ValidLifetime > 0 && (best == nil || p.PreferredLifetime > best.PreferredLifetime) {
			best = p
		}
	}
	if best == nil && addresses != nil {
		for _, a := range addresses.Options.Addresses() {
			own, _ := netip.AddrFromSlice(a.IPv6Addr)
			if a.ValidLifetime > 0 {
				got := delegation{prefix: netip.PrefixFrom(own, 128), server: reply.Options.ServerID(), isAddress: true}
				return timed(got, addresses.T1, addresses.T2, a.ValidLifetime), nil
			}
		}
	}
	if best == nil {
		return nil, errRefused
	}
	prefix, err := netip.ParsePrefix(best.Prefix.String())
	return timed(delegation{prefix: prefix.Masked(), server: reply.Options.ServerID()}, association.T1, association.T2,
		best.ValidLifetime), err
}

// provision makes the softwire from a reply's options, or if it has none, from the config's rules.
func provision(ctx context.Context, c *config.Config, prefix netip.Prefix, reply *dhcpv6.Message) (*Softwire, error) {
	d := c.Domains[0]
	table := c.Table
	container := reply.GetOneOption(dhcpv6.OptionCode(containerOf(d.Mode)))
	name := reply.GetOneOption(dhcpv6.OptionAFTRName)
	var err error
	var aftr netip.Addr
	var unmeshed []int
	switch {
	case container != nil && d.Mode != rules.SAM && d.Mode != rules.SIIT:
		d, unmeshed, err = readContainer(d, container.ToBytes(), prefix)
	case name != nil && d.Mode.HasBindings():
		aftr, err = resolveAFTR(ctx, name.ToBytes())
		d.BRAddress = aftr
	case len(table.Domains()) > 0:
		return Derive(c.CE, table, prefix)
	default:
		return nil, fmt.Errorf("the server sends no option %d, which mode %s needs; plan --format kea writes one",
			containerOf(d.Mode), d.Mode)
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
	s, err := Derive(c.CE, table, prefix)
	if s != nil {
		s.Unmeshed, s.AFTR = unmeshed, aftr
	}
	return s, err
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
	// The same one each time, or each renewal would be a change.
	return slices.MinFunc(addresses, netip.Addr.Compare), nil
}

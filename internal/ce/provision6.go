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

	"softwired/internal/config"
	"softwired/internal/tools/provision/s46"
	"softwired/rules"
)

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

// provision makes the softwire from a reply's options, or if it has none, from the config's rules.
func provision(ctx context.Context, c *config.Config, prefix netip.Prefix, reply *dhcpv6.Message) (*Softwire, error) {
	d := c.Domains[0]
	table := c.Table
	container := reply.GetOneOption(dhcpv6.OptionCode(s46.CodeFor(d.Mode)))
	name := reply.GetOneOption(dhcpv6.OptionAFTRName)
	var err error
	var aftr netip.Addr
	var unmeshed []int
	switch {
	case container != nil && d.Mode != rules.SAM && d.Mode != rules.SIIT:
		d, unmeshed, err = readContainer(d, container.ToBytes(), prefix)
	case name != nil && d.Mode.HasBindings():
		aftr, err = resolveAFTR(ctx, name.ToBytes(), resolversOf(reply, c.CE.DHCPv6))
		d.BRAddress = aftr
	case len(table.Domains()) > 0:
		return Derive(c.CE, table, prefix)
	default:
		return nil, fmt.Errorf("the server sends no option %d, which mode %s needs; provision kea writes one",
			s46.CodeFor(d.Mode), d.Mode)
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

// resolversOf returns the DNS servers that a reply names, and then the system's, which a new router may not yet have.
func resolversOf(reply *dhcpv6.Message, wan string) (all []*net.Resolver) {
	const most = 3
	servers := reply.Options.DNS()
	for _, ip := range servers[:min(len(servers), most)] {
		server, _ := netip.AddrFromSlice(ip)
		if server.IsLinkLocalUnicast() {
			server = server.WithZone(wan)
		}
		dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, netip.AddrPortFrom(server, 53).String())
		}
		all = append(all, &net.Resolver{PreferGo: true, Dial: dial})
	}
	return append(all, net.DefaultResolver)
}

func resolveAFTR(ctx context.Context, option []byte, resolvers []*net.Resolver) (netip.Addr, error) {
	name, err := readName(option)
	if err != nil {
		return netip.Addr{}, err
	}
	for _, resolver := range resolvers {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
		var addresses []netip.Addr
		addresses, err = resolver.LookupNetIP(ctx, "ip6", name)
		cancel()
		if err == nil {
			// The same one each time, or each renewal would be a change.
			return slices.MinFunc(addresses, netip.Addr.Compare), nil
		}
	}
	return netip.Addr{}, err
}

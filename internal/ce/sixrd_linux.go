package ce

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"softwired/internal/config"
	"softwired/rules"
)

var option6RD = dhcpv4.GenericOptionCode(212)

// ask6RD is a lessor for the parameters of 6rd (RFC 5969, 7.1.1). The host's own DHCP client holds the address, so
// this only asks for information. It looks at that address every few seconds, and asks again each hour.
func ask6RD(ctx context.Context, c *config.Config, old *lease[delegation]) (*lease[delegation], error) {
	iface, err := net.InterfaceByName(c.CE.DHCPv4)
	if err != nil {
		return nil, err
	}
	own := addressOf(iface, func(a netip.Addr) bool { return a.Is4() && a.IsGlobalUnicast() })
	switch {
	case old != nil && old.value.prefix.Addr() != own:
		return nil, fmt.Errorf("%s no longer has %s: %w", iface.Name, old.value.prefix.Addr(), errRefused)
	case old != nil && time.Now().Before(old.rebind):
		return &lease[delegation]{old.value, time.Now().Add(2 * time.Second), old.rebind, old.end}, nil
	case !own.IsValid():
		return nil, fmt.Errorf("%s has no IPv4 address yet; run the host's DHCP client on it", iface.Name)
	}
	conn, err := listenOn(iface.Name, dhcpv4.ClientPort)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	// It fails only without randomness.
	request, _ := dhcpv4.NewInform(iface.HardwareAddr, own.AsSlice(), dhcpv4.WithRequestedOptions(option6RD))
	var reply *dhcpv4.DHCPv4
	if err := exchange(ctx, conn, netip.AddrPortFrom(everybody4, dhcpv4.ServerPort), request.ToBytes,
		func(b []byte) bool {
			reply, err = dhcpv4.FromBytes(b)
			return err == nil && reply.MessageType() == dhcpv4.MessageTypeAck &&
				reply.TransactionID == request.TransactionID
		}); err != nil {
		return nil, err
	}
	got := delegation{prefix: netip.PrefixFrom(own, 32)}
	table := c.Table
	if value := reply.Options.Get(option6RD); value != nil {
		table, got.err = read6RD(c.Domains[0], value, own)
	} else if len(table.Domains()) == 0 {
		got.err = errors.New("the server sends no option 212; plan --mode 6rd --format kea writes one")
	}
	again := time.Hour
	if got.err == nil {
		got.softwire, got.err = Derive(c.CE, table, got.prefix)
	} else {
		again = time.Minute
	}
	return timed(got, 2*time.Second, again, 365*24*time.Hour), nil
}

func read6RD(d rules.Domain, value []byte, own netip.Addr) (*rules.Table, error) {
	const firstRelay = 18
	if len(value) < firstRelay+4 || (len(value)-firstRelay)%4 != 0 || value[0] > 32 || value[1] > 128 {
		return nil, fmt.Errorf("option 212 cannot be read: %.30x", value)
	}
	d.Mode = rules.SixRD
	d.BRAddress = netip.AddrFrom4([4]byte(value[firstRelay:]))
	d.Rules = []rules.Rule{{
		IPv4Prefix: netip.PrefixFrom(own, int(value[0])).Masked(),
		IPv6Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte(value[2:])), int(value[1])).Masked(),
	}}
	return rules.Build([]rules.Domain{d})
}

package ce

import (
	"context"
	"crypto/sha256"
	"errors"
	"net"
	"net/netip"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"softwired/internal/config"
	"softwired/internal/subscribers/dhcp"
	"softwired/rules"
)

// An initiator gets its IPv4 address from the relay, by DHCPv4 over IPv6 as the 4over6 draft has it.
type initiator struct {
	ce     *config.CE
	domain rules.Domain
	own    netip.Addr
}

// A grant is an ACK, and the softwire that it makes.
type grant struct {
	ack      *dhcpv4.DHCPv4
	softwire *Softwire
}

// message returns a request. The tunnel has no hardware address, so one is made from its IPv6 address.
func (i *initiator) message(kind dhcpv4.MessageType, more ...dhcpv4.Modifier) *dhcpv4.DHCPv4 {
	sum := sha256.Sum256(i.own.AsSlice())
	sum[0] = 2
	// It fails only without randomness.
	m, _ := dhcpv4.New(append(more, dhcpv4.WithHwAddr(sum[:6]), dhcpv4.WithMessageType(kind))...)
	// A client identifier as in RFC 4361: an IAID, and a DUID of that hardware address.
	m.UpdateOption(dhcpv4.OptClientIdentifier(append([]byte{255, 0, 0, 0, 1, 0, 3, 0, 1}, sum[:6]...)))
	if i.domain.Mode == rules.LW4o6 {
		dhcpv4.WithRequestedOptions(dhcp.PortParameters)(m)
	}
	return m
}

func (i *initiator) dial() (*net.UDPConn, netip.AddrPort, error) {
	conn, err := net.ListenUDP("udp6", net.UDPAddrFromAddrPort(netip.AddrPortFrom(i.own, dhcpv4.ClientPort)))
	return conn, netip.AddrPortFrom(i.domain.BRAddress, dhcpv4.ServerPort), err
}

func granter(reply *dhcpv4.DHCPv4) dhcpv4.Modifier {
	return dhcpv4.WithOption(dhcpv4.OptServerIdentifier(reply.ServerIdentifier()))
}

// samePorts repeats the port parameters of a reply, which name a shared lease (RFC 7618, section 6).
func samePorts(reply *dhcpv4.DHCPv4) dhcpv4.Modifier {
	return dhcpv4.WithOptionCopied(reply, dhcp.PortParameters)
}

// ask is a lessor (RFC 2131, 4.4). Every request goes through the relay, so renewing and rebinding are alike.
func (i *initiator) ask(ctx context.Context, old *lease[grant], _ bool) (*lease[grant], error) {
	conn, relay, err := i.dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var reply *dhcpv4.DHCPv4
	call := func(m *dhcpv4.DHCPv4) error {
		return exchange(ctx, conn, relay, m.ToBytes, func(b []byte) bool {
			reply, err = dhcpv4.FromBytes(b)
			if err != nil || reply.OpCode != dhcpv4.OpcodeBootReply || reply.TransactionID != m.TransactionID {
				return false
			}
			isOffer := reply.MessageType() == dhcpv4.MessageTypeOffer
			return isOffer == (m.MessageType() == dhcpv4.MessageTypeDiscover)
		})
	}
	if old != nil {
		err = call(i.message(dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(old.value.ack.YourIPAddr),
			samePorts(old.value.ack)))
	} else if err = call(i.message(dhcpv4.MessageTypeDiscover)); err == nil {
		err = call(i.message(dhcpv4.MessageTypeRequest, granter(reply), samePorts(reply),
			dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(reply.YourIPAddr))))
	}
	switch {
	case err != nil:
		return nil, err
	case reply.MessageType() != dhcpv4.MessageTypeAck:
		return nil, errRefused
	case reply.IPAddressLeaseTime(0) <= 0:
		return nil, errors.New("the ACK has no lease time")
	}
	softwire, err := i.derive(reply)
	return timed(grant{reply, softwire}, reply.IPAddressRenewalTime(0), reply.IPAddressRebindingTime(0),
		reply.IPAddressLeaseTime(0)), err
}

func (i *initiator) derive(ack *dhcpv4.DHCPv4) (*Softwire, error) {
	d := i.domain
	b := rules.Binding{IPv4: dhcp.Address(ack.YourIPAddr).As4(), IPv6: i.own.As16()}
	if value := ack.Options.Get(dhcp.PortParameters); value != nil {
		offset, length, psid, err := dhcp.ReadPorts(value)
		if err != nil {
			return nil, err
		}
		d.PSIDOffset = offset
		b.PSID = uint16(psid)
		b.PSIDLength = uint8(length)
	}
	d.Bindings = []rules.Binding{b}
	d.BindingsFile = ""
	table, err := rules.Build([]rules.Domain{d})
	if err != nil {
		return nil, err
	}
	return Derive(i.ce, table, netip.PrefixFrom(i.own, 128))
}

// release gives the address back. If that is lost, the lease runs out.
func (i *initiator) release(ack *dhcpv4.DHCPv4) {
	if conn, relay, err := i.dial(); err == nil {
		defer conn.Close()
		_, _ = conn.WriteToUDPAddrPort(i.message(dhcpv4.MessageTypeRelease, granter(ack), samePorts(ack),
			dhcpv4.WithClientIP(ack.YourIPAddr)).ToBytes(), relay)
	}
}

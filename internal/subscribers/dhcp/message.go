// Package dhcp takes DHCPv4 that arrives over IPv6, answers it or relays it to servers, and turns the leases
// into bindings.
package dhcp

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// Unwrap returns the DHCPv4 message in a UDP payload: bare, or if wrapped, in a DHCPv6 message of this type (RFC 7341).
func Unwrap(payload []byte, wrapped bool, kind dhcpv6.MessageType) (*dhcpv4.DHCPv4, error) {
	if !wrapped {
		return dhcpv4.FromBytes(payload)
	}
	outer, err := dhcpv6.MessageFromBytes(payload)
	if err != nil {
		return nil, err
	}
	inner, ok := outer.GetOneOption(dhcpv6.OptionDHCPv4Msg).(*dhcpv6.OptDHCPv4Msg)
	if !ok || outer.MessageType != kind {
		return nil, fmt.Errorf("it is no %s with a DHCPv4 message", kind)
	}
	return inner.Msg, nil
}

// Wrap is the reverse of Unwrap. A DHCPv6 message gets any further options too.
func Wrap(m *dhcpv4.DHCPv4, wrapped bool, kind dhcpv6.MessageType, more ...dhcpv6.Option) []byte {
	if !wrapped {
		return m.ToBytes()
	}
	outer := dhcpv6.Message{MessageType: kind}
	outer.AddOption(&dhcpv6.OptDHCPv4Msg{Msg: m})
	for _, option := range more {
		outer.AddOption(option)
	}
	return outer.ToBytes()
}

// Address converts an address from a message. It gives 0.0.0.0 for none.
func Address(ip net.IP) netip.Addr {
	if ip = ip.To4(); ip == nil {
		return netip.IPv4Unspecified()
	}
	return netip.AddrFrom4([4]byte(ip))
}

func clientOf(m *dhcpv4.DHCPv4) bindings.Client {
	hash := func(b []byte) uint64 {
		if !slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) {
			return 0
		}
		sum := sha256.Sum256(b)
		return binary.BigEndian.Uint64(sum[:]) | 1
	}
	return bindings.Client{Hardware: hash(m.ClientHWAddr), ID: hash(m.Options.Get(dhcpv4.OptionClientIdentifier))}
}

// PortParameters is option 159 (RFC 7618).
var PortParameters = dhcpv4.GenericOptionCode(159)

// softwireSource is option 109 (RFC 8539): the IPv6 address that the client wants its binding to have.
var softwireSource = dhcpv4.GenericOptionCode(109)

// Ports returns option 159 for a binding.
func Ports(offset int, b *rules.Binding) dhcpv4.Option {
	return dhcpv4.OptGeneric(PortParameters,
		binary.BigEndian.AppendUint16([]byte{byte(offset), b.PSIDLength}, b.PSID<<(16-b.PSIDLength)))
}

// ReadPorts reads the value of option 159, which is also that of DHCPv6's option 93.
func ReadPorts(value []byte) (offset, length, psid int, err error) {
	if len(value) != 4 || value[0] > 15 || int(value[0])+int(value[1]) > 16 {
		return 0, 0, 0, fmt.Errorf("the port parameters %.8x cannot be read", value)
	}
	return int(value[0]), int(value[1]), int(binary.BigEndian.Uint16(value[2:]) >> (16 - value[1])), nil
}

// lease returns the binding that an ACK makes.
func lease(ack *dhcpv4.DHCPv4, domain *rules.Domain, now time.Time) (r bindings.Record, err error) {
	r = bindings.Record{
		Domain: domain.Name, Source: bindings.FromDHCP, Binding: rules.Binding{IPv4: Address(ack.YourIPAddr).As4()},
	}
	if value := ack.Options.Get(PortParameters); value != nil {
		offset, length, psid, err := ReadPorts(value)
		if err != nil {
			return r, err
		}
		if length > 0 && offset != domain.PSIDOffset {
			return r, fmt.Errorf("the server gives the PSID offset %d, and the domain's psid_offset is %d; "+
				"make them equal", offset, domain.PSIDOffset)
		}
		r.PSID = uint16(psid)
		r.PSIDLength = uint8(length)
	}
	seconds := ack.Options.Get(dhcpv4.OptionIPAddressLeaseTime)
	if len(seconds) != 4 {
		return r, errors.New("the ACK has no lease time")
	}
	if n := binary.BigEndian.Uint32(seconds); n != math.MaxUint32 {
		r.Expires = now.Unix() + int64(n) + 1 // rounded up: it must not end before the client thinks so
	}
	return r, nil
}

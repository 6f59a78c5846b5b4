package dhcp

import (
	"net"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/internal/tools/craft"
	"softwired/relay"
	"softwired/rules"
)

// FuzzMessages reads one payload as a request in both forms, and as a server's ACK.
func FuzzMessages(f *testing.F) {
	m, _ := dhcpv4.New(dhcpv4.WithMessageType(dhcpv4.MessageTypeRequest),
		dhcpv4.WithHwAddr(net.HardwareAddr{2, 0, 0, 0, 0, 1}), dhcpv4.WithLeaseTime(60),
		dhcpv4.WithYourIP(net.IP{192, 0, 2, 7}), dhcpv4.WithGeneric(PortParameters, []byte{0, 6, 0x14, 0}))
	f.Add(Wrap(m, false, 0))
	f.Add(Wrap(m, true, dhcpv6.MessageTypeDHCPv4Query))
	f.Fuzz(func(t *testing.T, payload []byte) {
		for _, port := range []int{67, 547} {
			x, m, err := readRequest(relay.PuntedPacket{
				Packet: craft.Between("2001:db8::7", "2001:db8::1").UDP(68, port, payload[:min(len(payload), 9000)]),
			})
			if err != nil {
				continue
			}
			// The server must take the client for the one that the relay checked.
			if sent, err := dhcpv4.FromBytes(m.ToBytes()); err != nil || clientOf(sent) != x.identity ||
				sent.MessageType() != m.MessageType() {
				t.Fatalf("%v became %v, %v", m, sent, err)
			}
		}
		if ack, err := dhcpv4.FromBytes(payload); err == nil {
			r, err := lease(ack, &rules.Domain{}, time.Unix(1e9, 0))
			if err == nil && (int(r.PSID)>>r.PSIDLength != 0 || r.Expires != 0 && r.Expires <= 1e9) {
				t.Fatalf("%+v", r)
			}
		}
	})
}

package ce

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"softwired/rules"
)

// clientOf returns a client on loopback. Each of its messages gets the options that a server gives, if it gives any.
func clientOf(t *testing.T, servers ...func(dhcpv6.MessageType) []dhcpv6.Option) *client6 {
	var conns [2]*net.UDPConn
	for i := range conns {
		conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		conns[i] = conn
	}
	go func() {
		for {
			buffer := make([]byte, 1500)
			n, from, err := conns[1].ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			m, _ := dhcpv6.MessageFromBytes(buffer[:n])
			for i, server := range servers {
				reply := &dhcpv6.Message{MessageType: dhcpv6.MessageTypeReply, TransactionID: m.TransactionID}
				if m.MessageType == dhcpv6.MessageTypeSolicit {
					reply.MessageType = dhcpv6.MessageTypeAdvertise
				}
				reply.Options.Options = server(m.MessageType)
				reply.AddOption(dhcpv6.OptClientID(m.Options.ClientID()))
				reply.AddOption(dhcpv6.OptServerID(duidOf(i)))
				_, _ = conns[1].WriteToUDPAddrPort(reply.ToBytes(), from)
				time.Sleep(50 * time.Millisecond)
			}
		}
	}()
	return &client6{conns[0], netip.MustParseAddrPort(conns[1].LocalAddr().String()), duidOf(99), rules.MAPT}
}

func duidOf(n int) dhcpv6.DUID { return &dhcpv6.DUIDUUID{UUID: [16]byte{byte(n)}} }

func offer(prefix string, valid time.Duration, preference byte) []dhcpv6.Option {
	_, network, _ := net.ParseCIDR(prefix)
	association := &dhcpv6.OptIAPD{IaId: iaid}
	association.Options.Add(&dhcpv6.OptIAPrefix{Prefix: network, ValidLifetime: valid})
	liking := &dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionPreference, OptionData: []byte{preference}}
	return []dhcpv6.Option{association, liking}
}

func refusal(code iana.StatusCode) []dhcpv6.Option {
	association := &dhcpv6.OptIAPD{IaId: iaid}
	association.Options.Add(&dhcpv6.OptStatusCode{StatusCode: code})
	return []dhcpv6.Option{association}
}

type server6 = func(dhcpv6.MessageType) []dhcpv6.Option

func constant(options []dhcpv6.Option) server6 {
	return func(dhcpv6.MessageType) []dhcpv6.Option { return options }
}

// changing answers one kind of message differently.
func changing(kind dhcpv6.MessageType, then, otherwise []dhcpv6.Option) server6 {
	return func(asked dhcpv6.MessageType) []dhcpv6.Option {
		if asked == kind {
			return then
		}
		return otherwise
	}
}

const ownPrefix, otherPrefix = "2001:db8:1::/56", "2001:db8:2::/56"

func TestTheBestOfSeveralServersIsTaken(t *testing.T) {
	for name, first := range map[string]server6{
		"has none":      constant(refusal(iana.StatusNoPrefixAvail)),
		"is liked less": constant(offer(otherPrefix, time.Hour, 1)),
		"changes its mind": changing(dhcpv6.MessageTypeRequest, refusal(iana.StatusNoPrefixAvail), offer(otherPrefix,
			time.Hour, 9)),
	} {
		got, err := clientOf(t, first, constant(offer(ownPrefix, time.Hour, 2))).acquire(t.Context())
		if err != nil || got.lease.value.prefix.String() != ownPrefix {
			t.Errorf("if the first %s: %+v, %v", name, got, err)
		}
	}
}

func TestOnlyALifetimeOfZeroEndsALeaseEarly(t *testing.T) {
	held := delegation{prefix: netip.MustParsePrefix(ownPrefix), server: duidOf(0)}
	for _, c := range []struct {
		renewal []dhcpv6.Option
		want    error
	}{
		{refusal(iana.StatusNoBinding), nil},
		{refusal(iana.StatusNoPrefixAvail), errSilent},
		{offer(ownPrefix, 0, 0), errRefused},
	} {
		client := clientOf(t, changing(dhcpv6.MessageTypeRenew, c.renewal, offer(ownPrefix, time.Hour, 0)))
		if _, err := client.extend(t.Context(), held, false); !errors.Is(err, c.want) {
			t.Errorf("%v: %v", c.renewal, err)
		}
	}
}

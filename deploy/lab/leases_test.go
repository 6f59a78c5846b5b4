//go:build linux

package main

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/internal/api"
	"softwired/internal/subscribers/dhcp"
	"softwired/internal/tools/craft"
)

const leasesToAll = "allowed_sources = [\"2001:db8::/32\"]\n[domain.dhcp]\n"

const sharing = leasesToAll + "psid_length = 2\nleases_per_subscriber = 2\n"

func softwireSource(address string) dhcpv4.Modifier {
	return dhcpv4.WithGeneric(dhcpv4.GenericOptionCode(109), net.ParseIP(address))
}

func TestTheRelaysOfAClusterLeaseEachPortOnce(t *testing.T) {
	t.Parallel()
	c := testLab(t).network().cluster(2, strings.Replace(lwDomain, "192.0.2.0/24", "192.0.2.8/31", 1)+sharing)
	c.server.serve()
	for _, r := range c.relays {
		r.plug()
		r.await("health", func() bool { return r.status().Healthy })
	}
	c.upstream.sh("ip route add 192.0.2.0/24 via %s", internet4(0, 1))
	reach := func(number int) { c.access.sh("ip route replace %s via %s", brAddress, access6(number, 1)) }

	for i := range 5 { // of the six that have no well-known port
		reach(i % 2)
		c.client(fmt.Sprintf("2001:db8:%d::1", 1+i), byte(1+i), i%2 == 0).lease()
	}
	c.relays[1].awaitBindings(5)
	winner := c.client("2001:db8:a::1", 10, true)
	loser := c.client("2001:db8:b::1", 11, true)
	var offers [2]*dhcpv4.DHCPv4
	for i, client := range []*client{winner, loser} {
		reach(i)
		client.send(dhcpv4.MessageTypeDiscover)
		offers[i] = client.hear()
		if offers[i] == nil {
			t.Fatal("no offer")
		}
	}
	ack := winner.accept(offers[0])
	reach(0)
	nak := loser.accept(offers[1])
	if ack == nil || nak == nil || ack.MessageType() != dhcpv4.MessageTypeAck ||
		nak.MessageType() != dhcpv4.MessageTypeNak {
		t.Fatalf("both were offered the last, and got %v and %v", ack, nak)
	}
	ports := ack.Options.Get(dhcp.PortParameters) // the offset, the length, and the PSID in the high bits
	c.relays[0].awaitBindings(6)
	first := int(ports[2]) << 8
	if ports[0] != 0 || ports[1] != 2 || first == 0 || !winner.isOnline(ack.YourIPAddr.String(), first) ||
		winner.isOnline(ack.YourIPAddr.String(), first-1) {
		t.Errorf("port parameters %x", ports)
	}
}

// eachServer runs a test with the relay as the server, and with Kea behind a server that is away.
func eachServer(t *testing.T, test func(*testing.T, *relay)) {
	for name, keys := range map[string]string{
		"the relay": leasesToAll,
		"Kea":       strings.Replace(dhcpKeys, `"`+dhcpServer+`"`, `["10.254.0.9", "`+dhcpServer+`"]`, 1),
	} {
		t.Run(name, func(t *testing.T) {
			n := testLab(t).network()
			n.server.serve()
			r := n.newRelay(0, relayConfig{domains: lwDomain + keys + "leases_per_subscriber = 2\n"})
			if name == "Kea" {
				r.dhcpServer(600, "")
			}
			r.boot(lwRoutes...)
			test(t, r)
		})
	}
}

func TestAPrefixHasItsLimitAndAClientMayMove(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, r *relay) {
		old := r.net.client("2001:db8:7::1", 7, true)
		ip := old.lease().String()
		greedy := r.net.client("2001:db8:7:ff::1", 8, true)
		greedy.lease()
		greedy.mac[5] = 9
		greedy.send(dhcpv4.MessageTypeDiscover)
		if greedy.hear() != nil {
			t.Error("a third lease was offered to one /56")
		}

		near := r.net.client("2001:db8:7:1::1", 7, true)
		if near.lease().String() != ip || !near.isOnline(ip, 80) || old.isOnline(ip, 80) {
			t.Error("the lease did not move within its prefix")
		}
		far := r.net.client("2001:db8:800::1", 7, true)
		other := far.lease().String()
		if other == ip || !far.isOnline(other, 80) || !near.isOnline(ip, 80) || far.lease().String() != other {
			t.Errorf("the same client in another prefix got %s, and the first has %s", other, ip)
		}
	})
}

func TestAClientMayNameItsSoftwireSource(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, r *relay) {
		c := r.net.client("2001:db8:7::1", 7, true)
		c.options = []dhcpv4.Modifier{softwireSource("2001:db8:800::1")}
		c.send(dhcpv4.MessageTypeDiscover)
		if c.hear() != nil {
			t.Error("it named a neighbour's address")
		}
		c.options = []dhcpv4.Modifier{softwireSource("2001:db8:7::2")}
		if ip := c.lease().String(); !r.net.b4("2001:db8:7::2").isOnline(ip, 80) {
			t.Errorf("%+v", r.list())
		}
	})
}

func TestALeaseThroughADHCPv6RelayIsRenewedThroughTheSoftwire(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, r *relay) {
		const address = "2001:db8:7::1"
		agent := r.net.access.udp(547)
		mac := net.HardwareAddr{2, 0, 0, 0, 0, 7}
		b4 := r.net.b4(address)
		request := func(kind dhcpv4.MessageType, more ...dhcpv4.Modifier) *dhcpv4.DHCPv4 {
			m, err := dhcpv4.New(append(more, dhcpv4.WithHwAddr(mac), dhcpv4.WithMessageType(kind))...)
			r.check(err)
			return m
		}
		ask := func(m *dhcpv4.DHCPv4) *dhcpv4.DHCPv4 {
			query := &dhcpv6.Message{MessageType: dhcpv6.MessageTypeDHCPv4Query}
			query.AddOption(&dhcpv6.OptDHCPv4Msg{Msg: m})
			query.AddOption(dhcpv6.OptRequestedOption(dhcpv6.OptionS46BR))
			forward, _ := dhcpv6.EncapsulateRelay(query, dhcpv6.MessageTypeRelayForward,
				net.ParseIP("2001:db8:7::ffff"), net.ParseIP("fe80::7"))
			forward.AddOption(dhcpv6.OptInterfaceID([]byte("line 7")))
			_, _ = agent.WriteToUDPAddrPort(forward.ToBytes(),
				netip.AddrPortFrom(netip.MustParseAddr(access6(0, 1)), 547))
			buffer := make([]byte, 1500)
			_ = agent.SetReadDeadline(time.Now().Add(10 * time.Second))
			n, err := agent.Read(buffer)
			r.check(err)
			reply, err := dhcpv6.RelayMessageFromBytes(buffer[:n])
			r.check(err)
			if reply.MessageType != dhcpv6.MessageTypeRelayReply || string(reply.Options.InterfaceID()) != "line 7" {
				t.Fatal(reply)
			}
			if br := reply.Options.RelayMessage().GetOneOption(dhcpv6.OptionS46BR); br == nil ||
				net.IP(br.ToBytes()).String() != brAddress {
				t.Errorf("option 90 is %v", br)
			}
			return reply.Options.RelayMessage().GetOneOption(dhcpv6.OptionDHCPv4Msg).(*dhcpv6.OptDHCPv4Msg).Msg
		}
		offer := ask(request(dhcpv4.MessageTypeDiscover))
		ip := offer.YourIPAddr
		ask(request(dhcpv4.MessageTypeRequest, softwireSource(address),
			dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(ip)),
			dhcpv4.WithOptionCopied(offer, dhcpv4.OptionServerIdentifier)))
		if !b4.isOnline(ip.String(), 80) {
			t.Fatalf("%+v", r.list())
		}

		first := *r.list()[0].Expires
		time.Sleep(1100 * time.Millisecond)
		renewal := craft.Between(ip.String(), offer.ServerIdentifier().String()).UDP(68, 67,
			request(dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(ip)).ToBytes())
		_, _ = b4.tunnel.WriteTo(renewal, &net.IPAddr{IP: net.ParseIP(brAddress)})
		buffer := make([]byte, 1500)
		_ = b4.tunnel.SetReadDeadline(time.Now().Add(10 * time.Second))
		n, err := b4.tunnel.Read(buffer)
		r.check(err)
		if ack, err := dhcpv4.FromBytes(buffer[28:n]); err != nil || ack.MessageType() != dhcpv4.MessageTypeAck ||
			!r.list()[0].Expires.After(first) {
			t.Errorf("%v, %v, %+v", ack, err, r.list())
		}
	})
}

// leasing starts a relay that leases the whole addresses of one pool.
func leasing(t *testing.T, pool string) *relay {
	n := testLab(t).network()
	n.server.serve()
	r := n.newRelay(0, relayConfig{domains: strings.Replace(lwDomain, "192.0.2.0/24", pool, 1) + leasesToAll})
	r.boot(lwRoutes...)
	return r
}

func TestABlockHoldsTheWholeHome(t *testing.T) {
	t.Parallel()
	r := leasing(t, "192.0.2.0/24")
	ip := r.net.client("2001:db8:7::1", 7, true).lease().String()
	contains(t, r.mustCLI("lookup %s:80", ip), "2001:db8:7::1")
	contains(t, r.mustCLI("block %s:80", ip), "2001:db8:7::/56")
	moved := r.net.b4("2001:db8:7:ff::2")
	r.check(r.bind("192.0.2.200", moved.address))
	if moved.isOnline("192.0.2.200", 80) {
		t.Error("another address of the home is free")
	}
	r.mustCLI("block --undo %s:80", ip)
	if !moved.isOnline("192.0.2.200", 80) {
		t.Error("it is still blocked")
	}
}

func TestAClientFollowsItsPoolWhenThatIsReplaced(t *testing.T) {
	t.Parallel()
	r := leasing(t, "192.0.2.8/31")
	c := r.net.client("2001:db8:7::1", 7, true)
	c.lease()
	r.sh("sed -i s,192.0.2.8/31,192.0.2.16/31, %s", r.configPath())
	r.refuses(t, "reload --dry-run", "1 subscribers would lose their address")
	r.mustCLI("reload --force")
	ip := c.lease()
	for range 6 {
		c.send(dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(ip))
		if ack := c.hear(); ack == nil || ack.MessageType() != dhcpv4.MessageTypeAck {
			t.Fatalf("a renewal of %s got %v", ip, ack)
		}
	}
	if len(r.list()) != 1 || !c.isOnline(ip.String(), 80) {
		t.Errorf("%+v", r.list())
	}
}

func TestADeclinedAddressRestsAndAFullPoolWarns(t *testing.T) {
	t.Parallel()
	r := leasing(t, "192.0.2.8/31")
	c := r.net.client("2001:db8:7::1", 7, true)
	declined := c.lease()
	c.send(dhcpv4.MessageTypeDecline, dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(declined)))
	r.awaitBindings(0)
	if c.lease().Equal(declined) {
		t.Error("it got the same again")
	}
	other := r.net.client("2001:db8:800::1", 8, true)
	other.send(dhcpv4.MessageTypeDiscover)
	if offer := other.hear(); offer != nil {
		t.Error("another was offered", offer.YourIPAddr)
	}

	r.check(r.bind(declined.String(), "2001:db8:900::1"))
	r.await("a warning", func() bool { return slices.Contains(r.status().Faults, api.FaultPoolFull) })
	if s := r.status(); s.Pools[0].InUse != 2 || s.DHCP.Declines != 1 || s.DHCP.Acks != 2 {
		t.Errorf("%+v, %+v", s.Pools, s.DHCP)
	}
}

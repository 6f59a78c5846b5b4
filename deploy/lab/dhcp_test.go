//go:build linux

package main

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/internal/subscribers/dhcp"
)

// A client speaks DHCPv4 over IPv6: as the draft has it, or wrapped as in RFC 7341.
type client struct {
	*b4
	conn    *net.UDPConn
	mac     net.HardwareAddr
	wrapped bool
	options []dhcpv4.Modifier // in every request
}

func (n *network) client(address string, station byte, wrapped bool) *client {
	c := &client{b4: n.b4(address), mac: net.HardwareAddr{2, 0, 0, 0, 0, station}, wrapped: wrapped}
	c.conn = must(n.access, func() (*net.UDPConn, error) {
		return net.ListenUDP("udp6", &net.UDPAddr{
			IP: net.ParseIP(address), Port: map[bool]int{false: 68, true: 546}[wrapped],
		})
	})
	n.onClose(func() { c.conn.Close() })
	return c
}

func (c *client) send(kind dhcpv4.MessageType, more ...dhcpv4.Modifier) *dhcpv4.DHCPv4 {
	m, err := dhcpv4.New(append(slices.Concat(c.options, more), dhcpv4.WithHwAddr(c.mac), dhcpv4.WithMessageType(kind),
		dhcpv4.WithRequestedOptions(dhcp.PortParameters))...)
	c.check(err)
	to := netip.AddrPortFrom(netip.MustParseAddr(brAddress), map[bool]uint16{false: 67, true: 547}[c.wrapped])
	_, err = c.conn.WriteToUDPAddrPort(dhcp.Wrap(m, c.wrapped, dhcpv6.MessageTypeDHCPv4Query), to)
	c.check(err)
	return m
}

// hear returns the next reply, or nil.
func (c *client) hear() *dhcpv4.DHCPv4 {
	buffer := make([]byte, 1500)
	_ = c.conn.SetReadDeadline(time.Now().Add(time.Second))
	n, err := c.conn.Read(buffer)
	if err != nil {
		return nil
	}
	m, err := dhcp.Unwrap(buffer[:n], c.wrapped, dhcpv6.MessageTypeDHCPv4Response)
	c.check(err)
	return m
}

var fromServer = dhcpv4.WithOption(dhcpv4.OptServerIdentifier(net.ParseIP(dhcpServer)))

func (c *client) lease() (ip net.IP) {
	c.await("a lease", func() bool {
		c.send(dhcpv4.MessageTypeDiscover)
		offer := c.hear()
		if offer == nil {
			return false
		}
		ip = offer.YourIPAddr
		ack := c.accept(offer)
		return ack != nil && ack.MessageType() == dhcpv4.MessageTypeAck
	})
	return ip
}

func (c *client) accept(offer *dhcpv4.DHCPv4) *dhcpv4.DHCPv4 {
	c.send(dhcpv4.MessageTypeRequest, dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(offer.YourIPAddr)),
		dhcpv4.WithOptionCopied(offer, dhcpv4.OptionServerIdentifier),
		dhcpv4.WithOptionCopied(offer, dhcp.PortParameters))
	return c.hear()
}

func dhcpLab(t *testing.T, seconds int, options string) (*relay, *node) {
	n := testLab(t).network()
	n.server.serve()
	r := n.newRelay(0, relayConfig{domains: lwDomain + strings.Replace(dhcpKeys, "/32", "/40", 1)})
	server := r.dhcpServer(seconds, options)
	r.boot(lwRoutes...)
	return r, server
}

func TestTheLifeOfALease(t *testing.T) {
	t.Parallel()
	for name, wrapped := range map[string]bool{"the draft's form": false, "RFC 7341": true} {
		t.Run(name, func(t *testing.T) {
			r, _ := dhcpLab(t, 600, "")
			c := r.net.client("2001:db8:7::1", 7, wrapped)
			ip := c.lease()
			first := r.list()
			if len(first) != 1 || first[0].IPv4 != ip.String() || first[0].Source != "dhcp" ||
				!c.isOnline(ip.String(), 80) {
				t.Fatalf("after the ACK: %+v", first)
			}

			time.Sleep(1100 * time.Millisecond)
			c.send(dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(ip))
			if c.hear() == nil || !r.list()[0].Expires.After(*first[0].Expires) {
				t.Errorf("a renewal left %+v", r.list())
			}

			thief := r.net.client("2001:db8:8::1", 7, wrapped) // with the same MAC
			thief.send(dhcpv4.MessageTypeRelease, fromServer, dhcpv4.WithClientIP(ip))
			thief.send(dhcpv4.MessageTypeRequest, dhcpv4.WithClientIP(ip))
			thief.mac[5] = 8
			thief.send(dhcpv4.MessageTypeRelease, fromServer, dhcpv4.WithClientIP(ip))
			if thief.hear() != nil || thief.isOnline(ip.String(), 80) || !c.isOnline(ip.String(), 80) {
				t.Error("another IPv6 address took or ended the lease")
			}

			c.send(dhcpv4.MessageTypeRelease, fromServer, dhcpv4.WithClientIP(ip))
			r.await("the release", func() bool { return len(r.list()) == 0 })
			if c.isOnline(ip.String(), 80) {
				t.Error("it is still online")
			}
			c.send(dhcpv4.MessageTypeDecline, fromServer, dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(c.lease())))
			r.await("the decline", func() bool { return len(r.list()) == 0 })
			r.shutDown(t)
			contains(t, r.output(), `"reason": "released"`, `"reason": "declined"`)
		})
	}
}

func TestLeasesRunOut(t *testing.T) {
	t.Parallel()
	r, _ := dhcpLab(t, 3, `{"name": "v4-portparams", "data": "0, 5/6"}`)
	c := r.net.client("2001:db8:7::1", 7, false)
	if ip := c.lease().String(); !c.isOnline(ip, 5<<10) || r.list()[0].PSIDLength != 6 {
		t.Errorf("port parameters gave %+v", r.list())
	}
	r.await("the lease to run out", func() bool { return len(r.list()) == 0 })

	c.lease()
	expires := *r.list()[0].Expires
	r.shutDown(t)
	time.Sleep(time.Until(expires))
	r.launch()
	if len(r.list()) != 0 {
		t.Errorf("it outlived the restart: %+v", r.list())
	}
	contains(t, r.output(), "expired at")
}

func TestOnlyAllowedSourcesAndTheServerAreHeard(t *testing.T) {
	t.Parallel()
	r, server := dhcpLab(t, 600, "")
	stranger := r.net.client("2001:db8:700::1", 7, false)
	stranger.send(dhcpv4.MessageTypeDiscover)
	if stranger.hear() != nil || r.status().Dropped["source_not_allowed"] != 1 {
		t.Error("a stranger was served")
	}

	c := r.net.client("2001:db8:7::1", 7, false)
	asked := c.send(dhcpv4.MessageTypeDiscover)
	c.hear()
	ack, _ := dhcpv4.NewReplyFromRequest(asked, dhcpv4.WithMessageType(dhcpv4.MessageTypeAck),
		dhcpv4.WithYourIP(net.IP{192, 0, 2, 99}), dhcpv4.WithLeaseTime(600))
	server.sh("ip address add 10.254.0.3/24 dev relay0")
	rogue := must(server, func() (*net.UDPConn, error) {
		return net.DialUDP("udp", &net.UDPAddr{IP: net.IP{10, 254, 0, 3}, Port: 67}, &net.UDPAddr{
			IP: net.IP{10, 254, 0, 1}, Port: 67,
		})
	})
	defer rogue.Close()
	_, _ = rogue.Write(ack.ToBytes())
	if c.hear() != nil || len(r.list()) != 0 {
		t.Error("a rogue server was believed")
	}
	contains(t, r.output(), "that is not the domain's server")

	for range 500 {
		c.send(dhcpv4.MessageTypeDiscover)
	}
	r.await("the flood to be limited", func() bool { return r.status().Dropped["rate_limited"] > 100 })
	r.net.client("2001:db8:8::1", 8, false).lease()
}

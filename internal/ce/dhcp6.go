package ce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"

	"softwired/internal/config"
	"softwired/internal/tools/provision/s46"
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

// iaid names the one association of each kind that the CE asks for.
var iaid = [4]byte{3: 1}

// askDHCPv6 is a leaseFunc (RFC 8415, 18.2).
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
	client, err := openClient6(c)
	if err != nil {
		return nil, err
	}
	defer client.conn.Close()
	var granted *answer
	if old == nil {
		granted, err = client.acquire(ctx)
	} else {
		granted, err = client.extend(ctx, old.value, rebinding)
	}
	if err != nil {
		return nil, err
	}
	return provided(ctx, c, granted.lease, granted.message), nil
}

// A client6 speaks DHCPv6 on one link.
type client6 struct {
	conn    *net.UDPConn
	servers netip.AddrPort
	name    dhcpv6.DUID
	mode    rules.Mode
}

// An answer is a server's message, and the lease in it.
type answer struct {
	message *dhcpv6.Message
	lease   *lease[delegation]
}

func openClient6(c *config.Config) (*client6, error) {
	iface, err := net.InterfaceByName(c.CE.DHCPv6)
	if err != nil {
		return nil, err
	}
	zone := fmt.Sprint(iface.Index)
	own := addressOf(iface, func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() }).WithZone(zone)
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
	servers := netip.AddrPortFrom(netip.MustParseAddr("ff02::1:2").WithZone(zone), dhcpv6.DefaultServerPort)
	return &client6{conn, servers, name, c.Domains[0].Mode}, nil
}

// acquire asks each server that makes an offer, the best first, until one grants it.
func (c *client6) acquire(ctx context.Context) (granted *answer, err error) {
	offers, err := c.solicit(ctx)
	for _, offer := range offers {
		if granted, err = c.call(ctx, dhcpv6.MessageTypeRequest, &offer.lease.value); err == nil {
			break
		}
	}
	return granted, err
}

// solicit returns the offers that come in the first second, or failing those, the first that comes (18.2.1, 18.2.9).
func (c *client6) solicit(ctx context.Context) (offers []answer, err error) {
	const mostOffers, firstChoice = 8, 255
	m := request6(dhcpv6.MessageTypeSolicit, c.name, c.mode, nil)
	collectUntil := time.Now().Add(time.Second)
	var refusal error
	take := func(b []byte) bool {
		advertise := answerTo(m, b, dhcpv6.MessageTypeAdvertise)
		if advertise == nil {
			return false
		}
		offered, err := readDelegation(advertise)
		if err != nil {
			refusal = withPause(errors.New("a server answers, but has no prefix for this CE"), advertise)
			return false
		}
		offers = append(offers, answer{advertise, offered})
		return true
	}
	if err := exchange(ctx, c.conn, c.servers, withElapsedTime(m), take); err != nil {
		return nil, cmp.Or(refusal, err)
	}
	hasEnough := func() bool {
		return len(offers) >= mostOffers || preferenceOf(offers[len(offers)-1].message) == firstChoice
	}
	if !hasEnough() {
		listen(ctx, c.conn, c.servers, collectUntil, func(b []byte) bool { return take(b) && hasEnough() })
	}
	slices.SortStableFunc(offers, func(a, b answer) int { return c.merit(b) - c.merit(a) })
	return offers, nil
}

// merit puts an offer that has the softwire's options first, since no other is of use. Then the server's preference
// counts, and then a prefix over an address.
func (c *client6) merit(offer answer) int {
	merit := 2 * preferenceOf(offer.message)
	hasName := c.mode.HasBindings() && offer.message.GetOneOption(dhcpv6.OptionAFTRName) != nil
	if hasName || offer.message.GetOneOption(dhcpv6.OptionCode(s46.CodeFor(c.mode))) != nil {
		merit += 1 << 10
	}
	if !offer.lease.value.isAddress {
		merit++
	}
	return merit
}

// extend renews a lease. A server that has forgotten it is asked for it anew (18.2.10.1).
func (c *client6) extend(ctx context.Context, held delegation, rebinding bool) (*answer, error) {
	kind := dhcpv6.MessageTypeRenew
	if rebinding {
		kind = dhcpv6.MessageTypeRebind
	}
	granted, err := c.call(ctx, kind, &held)
	if errors.Is(err, errForgotten) {
		held.server = granted.message.Options.ServerID()
		return c.call(ctx, dhcpv6.MessageTypeRequest, &held)
	}
	return granted, err
}

// call returns the Reply too, if one came that grants nothing.
func (c *client6) call(ctx context.Context, kind dhcpv6.MessageType, about *delegation) (*answer, error) {
	m := request6(kind, c.name, c.mode, about)
	var a answer
	err := exchange(ctx, c.conn, c.servers, withElapsedTime(m), func(b []byte) bool {
		a.message = answerTo(m, b, dhcpv6.MessageTypeReply)
		return a.message != nil
	})
	if err == nil {
		a.lease, err = readDelegation(a.message)
	}
	return &a, err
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

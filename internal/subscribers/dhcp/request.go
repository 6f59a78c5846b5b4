package dhcp

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"go.uber.org/zap"

	"softwired/internal/subscribers/bindings"
	"softwired/relay"
	"softwired/rules"
)

// An exchange is who asked.
type exchange struct {
	returnPath
	source      netip.Addr // that its binding is to have
	namesSource bool
	identity    bindings.Client
	alias       *alias
	held        []bindings.Record // by its subscriber
}

// inBackground runs f, which may wait for the disk, unless too many do already. A client asks again.
func (r *Relay) inBackground(what string, f func() error) {
	select {
	case r.busy <- struct{}{}:
		go func() {
			defer func() { <-r.busy }()
			if err := f(); err != nil {
				r.count(&r.counts.Dropped)
				r.log.Warn(what, zap.Error(err))
			}
		}()
	default:
		r.count(&r.counts.Dropped)
	}
}

// Request takes a packet that the engine diverted.
func (r *Relay) Request(p *relay.PuntedPacket) {
	r.count(&r.counts.Requests)
	punted := *p
	punted.Packet = slices.Clone(p.Packet)
	r.inBackground("dropped a DHCP request", func() error {
		x, m, err := readRequest(punted)
		if err == nil {
			err = r.handleRequest(x, m)
		}
		if err != nil {
			return fmt.Errorf("from %s: %w", x.sender(), err)
		}
		return nil
	})
}

func readRequest(p relay.PuntedPacket) (*exchange, *dhcpv4.DHCPv4, error) {
	x := &exchange{returnPath: returnPath{PuntedPacket: p}}
	x.Packet = nil
	m, err := x.read(p.Packet)
	switch {
	case err != nil:
		return x, nil, err
	case m.OpCode != dhcpv4.OpcodeBootRequest || m.MessageType() == dhcpv4.MessageTypeNone || m.HopCount >= maxHops:
		return x, nil, errors.New("it is no DHCP request")
	case m.Options.Has(dhcpv4.OptionRelayAgentInformation) || m.Options.Has(dhcpv4.OptionOptionOverload):
		return x, nil, errors.New("it has a relay's option, or options that the relay would not see") // RFC 3046, 2.1
	}
	x.identity = clientOf(m)
	x.source = x.sender()
	if named := m.Options.Get(softwireSource); len(named) == net.IPv6len {
		x.source = netip.AddrFrom16([16]byte(named))
		x.namesSource = true
	}
	return x, m, nil
}

// checkSource checks that the sender may have a binding to x.source. Only a DHCPv6 relay can vouch for
// a client that names an address outside its own prefix, and until a client names one it gets only offers.
func (x *exchange) checkSource(m *dhcpv4.DHCPv4, domain *rules.Domain) error {
	sender := x.sender()
	vouched := len(x.relayed) > 0 && sender.IsLinkLocalUnicast()
	switch {
	case vouched && !x.namesSource && m.MessageType() == dhcpv4.MessageTypeDiscover:
		return nil
	case !x.source.IsGlobalUnicast() || x.source.Is4In6():
		return errors.New("it has no IPv6 address to bind; the client must send from one, or name one in option 109")
	case !vouched && !domain.DHCP.Subscriber(sender).Contains(x.source):
		return fmt.Errorf("its option 109 names %s, which is outside its own prefix", x.source)
	case !domain.Allows(x.source):
		return fmt.Errorf("%s is outside allowed_sources", x.source)
	}
	return nil
}

func (r *Relay) handleRequest(x *exchange, m *dhcpv4.DHCPv4) error {
	domain, socket := r.domainAndSocket(x.Domain)
	if domain == nil {
		return errors.New("its domain has gone")
	}
	if err := x.checkSource(m, domain); err != nil {
		return err
	}
	subscriber := domain.DHCP.Subscriber(x.source)
	held, elsewhere, err := r.leases.Leases(domain, subscriber, x.identity)
	x.held = held
	if err != nil {
		return err
	}
	if socket != nil && x.source.IsGlobalUnicast() {
		x.chooseAlias(m, subscriber, len(elsewhere) > 0)
	}
	kind := m.MessageType()
	wanted := wantedAddress(m)
	switch {
	case kind == dhcpv4.MessageTypeRelease || kind == dhcpv4.MessageTypeDecline:
		if err := r.release(x, m, domain); err != nil || socket == nil {
			return err
		}
	case len(domain.AllowedSources) == 0 && x.lease(netip.Addr{}) == nil:
		return fmt.Errorf("domain %q has no allowed_sources, so it gives no new lease; list your prefixes there",
			domain.Name)
	case len(held) >= domain.DHCP.Leases && x.lease(netip.Addr{}) == nil:
		return fmt.Errorf("%s has %d leases, which is all that leases_per_subscriber allows", subscriber, len(held))
	case socket == nil:
		return r.serve(x, m, domain)
	case kind == dhcpv4.MessageTypeRequest && x.lease(wanted) == nil && m.ServerIdentifier() == nil &&
		slices.ContainsFunc(elsewhere, func(r bindings.Record) bool { return r.IPv4 == wanted.As4() }):
		return errors.New("that client has that lease in another prefix, and must ask for a new one")
	}
	return r.forward(x, m, domain, socket)
}

// release ends the lease that a RELEASE or a DECLINE is about.
func (r *Relay) release(x *exchange, m *dhcpv4.DHCPv4, domain *rules.Domain) error {
	wanted := wantedAddress(m)
	own := x.lease(wanted)
	holder := x.source
	if own != nil {
		holder = netip.AddrFrom16(own.IPv6)
	}
	why := "released"
	if m.MessageType() == dhcpv4.MessageTypeDecline {
		why = "declined"
		r.count(&r.counts.Declines)
		if own != nil && serves(domain) {
			r.decline(own, domain.DHCP.Subscriber(x.source), domain)
		}
	}
	holds, err := r.leases.Release(context.Background(), domain.Name, wanted, holder, x.identity, why)
	if err == nil && !holds {
		return fmt.Errorf("it does not hold %s", wanted)
	}
	return err
}

// wantedAddress returns the IPv4 address that a message is about, or 0.0.0.0.
func wantedAddress(m *dhcpv4.DHCPv4) netip.Addr {
	if own := Address(m.ClientIPAddr); !own.IsUnspecified() {
		return own
	}
	return Address(m.RequestedIPAddress())
}

// lease returns the client's own lease, of an address if that is set, or nil.
func (x *exchange) lease(ip netip.Addr) *bindings.Record {
	return x.findLease(func(r *bindings.Record) bool { return !ip.IsValid() || r.IPv4 == ip.As4() })
}

func (x *exchange) findLease(fits func(*bindings.Record) bool) *bindings.Record {
	for i := range x.held {
		r := &x.held[i]
		// A lease from a backup of the first release names no client.
		unnamed := r.Client == bindings.Client{} && r.IPv6 == x.source.As16()
		if (unnamed || r.Client.Is(x.identity)) && fits(r) {
			return r
		}
	}
	return nil
}

func (r *Relay) answer(x *exchange, m *dhcpv4.DHCPv4, domain *rules.Domain) {
	switch m.MessageType() {
	case dhcpv4.MessageTypeOffer:
		r.count(&r.counts.Offers)
	case dhcpv4.MessageTypeAck:
		r.count(&r.counts.Acks)
	case dhcpv4.MessageTypeNak:
		r.count(&r.counts.Naks)
	}
	if x.namesSource && m.MessageType() == dhcpv4.MessageTypeAck {
		m.UpdateOption(dhcpv4.OptGeneric(softwireSource, x.source.AsSlice()))
	}
	r.send(x.answer(m, domain.BRAddress))
}

// An alias is the name under which a server hears of a client that has a lease in another prefix. It may
// be a subscriber whose prefix changed, or one who gave another's name, and nothing tells which. So it
// gets a lease of its own at once, and the old one runs out.
type alias struct {
	hardware, ownHardware net.HardwareAddr
	id, ownID             []byte
}

// chooseAlias gives x an alias if it needs one, or has a lease under one.
func (x *exchange) chooseAlias(m *dhcpv4.DHCPv4, subscriber netip.Prefix, needed bool) {
	sum := sha256.Sum256(fmt.Append(nil, subscriber, x.identity))
	sum[0] = 2
	a := &alias{
		hardware:    sum[:6],
		id:          append([]byte{0}, sum[6:22]...),
		ownHardware: m.ClientHWAddr,
		ownID:       m.Options.Get(dhcpv4.OptionClientIdentifier),
	}
	named := dhcpv4.DHCPv4{}
	a.swap(&named)
	identity := clientOf(&named)
	if x.lease(netip.Addr{}) == nil &&
		(needed || slices.ContainsFunc(x.held, func(r bindings.Record) bool { return r.Client == identity })) {
		x.alias, x.identity = a, identity
	}
}

func (a *alias) swap(m *dhcpv4.DHCPv4) {
	m.ClientHWAddr = a.hardware
	m.UpdateOption(dhcpv4.OptClientIdentifier(a.id))
}

func (a *alias) restore(m *dhcpv4.DHCPv4) {
	m.ClientHWAddr = a.ownHardware
	if a.ownID == nil {
		m.DeleteOption(dhcpv4.OptionClientIdentifier)
	} else {
		m.UpdateOption(dhcpv4.OptClientIdentifier(a.ownID))
	}
}

package dhcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"
	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/relay"
	"softwired/rules"
)

const (
	mostExchanges = 1 << 15
	exchangeLife  = 15 * time.Second // at least, and at most twice that
	mostAtOnce    = 256
	mostHops      = 16
)

// Leases is where leases become bindings.
type Leases interface {
	Add(ctx context.Context, r bindings.Record) (bindings.Record, error)
	Release(ctx context.Context, domain string, ipv4, ipv6 netip.Addr, why string) (holds bool, err error)
	Impostor(c bindings.Client, ipv6 netip.Addr) bool
}

// A Relay passes requests from subscribers to servers, and the replies back.
type Relay struct {
	leases Leases
	send   func(relay.Parcel)
	log    *zap.Logger
	busy   chan struct{}

	mu      sync.Mutex
	domains map[string]*rules.Domain
	sockets map[netip.Addr]*net.UDPConn
	// Requests that await a reply, in two generations, of which the older is dropped whole.
	young, old map[exchangeKey]*exchange
	aged       time.Time
}

type exchangeKey struct {
	id       dhcpv4.TransactionID
	hardware string
}

// An exchange is where a request came from.
type exchange struct {
	relay.Parcel
	client, own netip.AddrPort
	identity    bindings.Client
}

func (x *exchange) wrapped() bool { return x.own.Port() == dhcpv6.DefaultServerPort }

// NewRelay returns a relay that sends its replies through send.
func NewRelay(leases Leases, send func(relay.Parcel), log *zap.Logger) *Relay {
	return &Relay{leases: leases, send: send, log: log, busy: make(chan struct{}, mostAtOnce)}
}

// Configure opens the sockets that the domains need, and closes the others. On an error nothing changes.
func (r *Relay) Configure(all []rules.Domain) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	domains, sockets := map[string]*rules.Domain{}, map[netip.Addr]*net.UDPConn{}
	closeUnless := func(these, kept map[netip.Addr]*net.UDPConn) {
		for own, socket := range these {
			if kept[own] == nil {
				socket.Close()
			}
		}
	}
	for i, d := range all {
		own := d.DHCP.RelayAddress
		if !own.IsValid() {
			continue
		}
		if domains[d.Name] = &all[i]; sockets[own] != nil || r.sockets[own] != nil {
			sockets[own] = cmp.Or(sockets[own], r.sockets[own])
			continue
		}
		socket, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(own, dhcpv4.ServerPort)))
		if err != nil {
			closeUnless(sockets, r.sockets)
			return fmt.Errorf("domain %q: relay_address: %w; use an address of this host on which no DHCP server listens, and run as root", d.Name, err)
		}
		sockets[own] = socket
		go r.listen(socket)
	}
	closeUnless(r.sockets, sockets)
	r.domains, r.sockets = domains, sockets
	return nil
}

// aside runs f, which may wait for the disk, unless too many do already. A client asks again.
func (r *Relay) aside(what string, f func() error) {
	select {
	case r.busy <- struct{}{}:
		go func() {
			defer func() { <-r.busy }()
			if err := f(); err != nil {
				r.log.Warn(what, zap.Error(err))
			}
		}()
	default:
	}
}

// Request takes a packet that the engine diverted.
func (r *Relay) Request(p *relay.Parcel) {
	parcel := *p
	parcel.Packet = slices.Clone(p.Packet)
	r.aside("dropped a DHCP request", func() error {
		x, m, err := readRequest(parcel)
		if err == nil {
			err = r.forward(x, m)
		}
		if err != nil {
			return fmt.Errorf("from %s: %w", x.client.Addr(), err)
		}
		return nil
	})
}

func readRequest(p relay.Parcel) (*exchange, *dhcpv4.DHCPv4, error) {
	x := &exchange{Parcel: p}
	x.Packet = nil
	payload, whole := x.readDatagram(p.Packet)
	if !whole {
		return x, nil, errors.New("it is cut short")
	}
	m, err := Unwrap(payload, x.wrapped(), dhcpv6.MessageTypeDHCPv4Query)
	switch {
	case err != nil:
		return x, nil, err
	case m.OpCode != dhcpv4.OpcodeBootRequest || m.MessageType() == dhcpv4.MessageTypeNone || m.HopCount >= mostHops:
		return x, nil, errors.New("it is no DHCP request")
	case m.Options.Has(dhcpv4.OptionRelayAgentInformation) || m.Options.Has(dhcpv4.OptionOptionOverload):
		return x, nil, errors.New("it has a relay's option, or options that the relay would not see") // RFC 3046, 2.1
	}
	x.identity = clientOf(m)
	return x, m, nil
}

func (r *Relay) route(name string) (*rules.Domain, *net.UDPConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.domains[name]; d != nil {
		return d, r.sockets[d.DHCP.RelayAddress]
	}
	return nil, nil
}

func (r *Relay) forward(x *exchange, m *dhcpv4.DHCPv4) error {
	domain, socket := r.route(x.Domain)
	switch kind := m.MessageType(); {
	case domain == nil:
		return errors.New("its domain has gone")
	case r.leases.Impostor(x.identity, x.client.Addr()):
		return errors.New("that client has a lease at another IPv6 address")
	case kind == dhcpv4.MessageTypeRelease || kind == dhcpv4.MessageTypeDecline:
		ip, why := Address(m.ClientIPAddr), "released"
		if kind == dhcpv4.MessageTypeDecline {
			ip, why = Address(m.RequestedIPAddress()), "declined"
		}
		if holds, err := r.leases.Release(context.Background(), domain.Name, ip, x.client.Addr(), why); err != nil || !holds {
			return cmp.Or(err, fmt.Errorf("it does not hold %s", ip))
		}
	case !r.remember(exchangeKey{m.TransactionID, string(m.ClientHWAddr)}, x):
		return errors.New("another IPv6 address has the same one open")
	}
	m.GatewayIPAddr, m.HopCount = domain.DHCP.RelayAddress.AsSlice(), m.HopCount+1
	_, err := socket.WriteToUDPAddrPort(m.ToBytes(), domain.DHCP.Server)
	return err
}

// recall returns an open exchange, or nil. Hold mu.
func (r *Relay) recall(key exchangeKey) *exchange {
	if age := time.Since(r.aged); age > exchangeLife || len(r.young) >= mostExchanges {
		if r.old, r.young, r.aged = r.young, map[exchangeKey]*exchange{}, time.Now(); age > 2*exchangeLife {
			r.old = nil
		}
	}
	return cmp.Or(r.young[key], r.old[key])
}

func (r *Relay) remember(key exchangeKey, x *exchange) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if other := r.recall(key); other != nil && other.client.Addr() != x.client.Addr() {
		return false
	}
	r.young[key] = x
	return true
}

func (r *Relay) listen(socket *net.UDPConn) {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err == nil {
			payload := slices.Clone(buffer[:n])
			r.aside("dropped a DHCP reply", func() error { return r.reply(payload, from) })
		}
	}
}

func (r *Relay) reply(payload []byte, from netip.AddrPort) error {
	m, err := dhcpv4.FromBytes(payload)
	if err != nil || m.OpCode != dhcpv4.OpcodeBootReply {
		return fmt.Errorf("from %s: it is no DHCP reply", from)
	}
	r.mu.Lock()
	x := r.recall(exchangeKey{m.TransactionID, string(m.ClientHWAddr)})
	r.mu.Unlock()
	if x == nil {
		return fmt.Errorf("from %s: nobody asked", from)
	}
	domain, _ := r.route(x.Domain)
	if domain == nil || from != domain.DHCP.Server {
		return fmt.Errorf("from %s: that is not the domain's server", from)
	}
	if m.MessageType() == dhcpv4.MessageTypeAck && !Address(m.YourIPAddr).IsUnspecified() {
		record, err := lease(m, domain, time.Now())
		if record.IPv6, record.Client = x.client.Addr().As16(), x.identity; err == nil {
			_, err = r.leases.Add(context.Background(), record)
		}
		if err != nil {
			return fmt.Errorf("for %s: %w", x.client.Addr(), err)
		}
	}
	m.GatewayIPAddr = net.IPv4zero
	answer := x.Parcel
	answer.Packet = x.datagram(Wrap(m, x.wrapped(), dhcpv6.MessageTypeDHCPv4Response))
	r.send(answer)
	return nil
}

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
	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/sys/clock"
	"softwired/relay"
	"softwired/rules"
)

const (
	maxExchanges = 1 << 15
	exchangeLife = 15 * time.Second // at least, and at most twice that
	maxAtOnce    = 256
	maxHops      = 16
)

// Leases is where leases become bindings.
type Leases interface {
	Lease(ctx context.Context, r bindings.Record) error
	Release(
		ctx context.Context,
		domain string,
		ipv4, ipv6 netip.Addr,
		c bindings.Client,
		why string,
	) (holds bool, err error)
	Leases(
		domain *rules.Domain,
		subscriber netip.Prefix,
		c bindings.Client,
	) (held, elsewhere []bindings.Record, err error)
}

// Options are what a Relay works with.
type Options struct {
	Leases    Leases
	ReadTable func(func(*rules.Table)) // calls its argument with the table in use
	Send      func(relay.PuntedPacket) // sends a reply
	Clock     *clock.Watch
	Log       *zap.Logger
}

// A Relay passes requests from subscribers to servers, and the replies back; or answers them itself.
type Relay struct {
	leases    Leases
	readTable func(func(*rules.Table))
	send      func(relay.PuntedPacket)
	clock     *clock.Watch
	log       *zap.Logger
	busy      chan struct{}

	mu      sync.Mutex
	counts  api.DHCPCounts
	domains map[string]*rules.Domain
	sockets map[netip.Addr]*net.UDPConn
	// Requests that await a reply, in two generations, of which the older is dropped whole.
	young, old map[exchangeKey]*exchange
	aged       time.Time
	full       map[string]time.Time // when each domain's pools were last found to have nothing free
	declined   map[bindings.Key]decline
	others     Declines
}

type exchangeKey struct {
	id       dhcpv4.TransactionID
	hardware string
}

// NewRelay returns a relay that serves no domain yet.
func NewRelay(o Options) *Relay {
	return &Relay{
		leases: o.Leases, readTable: o.ReadTable, send: o.Send, clock: o.Clock, log: o.Log,
		busy:     make(chan struct{}, maxAtOnce),
		full:     map[string]time.Time{},
		declined: map[bindings.Key]decline{},
	}
}

// Counts returns how many messages there have been.
func (r *Relay) Counts() api.DHCPCounts {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counts
}

// count adds one to a field of r.counts.
func (r *Relay) count(field *uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*field++
}

func (r *Relay) domainAndSocket(name string) (*rules.Domain, *net.UDPConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.domains[name]; d != nil {
		return d, r.sockets[d.DHCP.RelayAddress]
	}
	return nil, nil
}

// forward sends a request to every server. A REQUEST names the one whose offer it takes.
func (r *Relay) forward(x *exchange, m *dhcpv4.DHCPv4, domain *rules.Domain, socket *net.UDPConn) (err error) {
	if x.alias != nil {
		x.alias.swap(m)
	}
	kind := m.MessageType()
	if kind != dhcpv4.MessageTypeRelease && kind != dhcpv4.MessageTypeDecline &&
		!r.remember(exchangeKey{m.TransactionID, string(m.ClientHWAddr)}, x) {
		return errors.New("another IPv6 address has the same one open")
	}
	m.HopCount++
	m.GatewayIPAddr = domain.DHCP.RelayAddress.AsSlice()
	for _, server := range domain.DHCP.Servers() {
		_, failed := socket.WriteToUDPAddrPort(m.ToBytes(), server)
		err = cmp.Or(err, failed)
	}
	return err
}

// recall returns an open exchange, or nil. Hold mu.
func (r *Relay) recall(key exchangeKey) *exchange {
	if age := time.Since(r.aged); age > exchangeLife || len(r.young) >= maxExchanges {
		r.old = r.young
		r.young = map[exchangeKey]*exchange{}
		r.aged = time.Now()
		if age > 2*exchangeLife {
			r.old = nil
		}
	}
	return cmp.Or(r.young[key], r.old[key])
}

func (r *Relay) remember(key exchangeKey, x *exchange) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if other := r.recall(key); other != nil && other.source != x.source {
		return false
	}
	r.young[key] = x
	return true
}

func (r *Relay) listen(socket *net.UDPConn) {
	buffer := make([]byte, 1<<16)
	for {
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			payload := slices.Clone(buffer[:n])
			r.inBackground("dropped a DHCP reply", func() error { return r.reply(payload, from) })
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
	domain, _ := r.domainAndSocket(x.Domain)
	if domain == nil || !slices.Contains(domain.DHCP.Servers(), from) {
		return fmt.Errorf("from %s: that is not the domain's server", from)
	}
	if m.MessageType() == dhcpv4.MessageTypeAck && !Address(m.YourIPAddr).IsUnspecified() {
		record, err := lease(m, domain, r.clock.Latest())
		record.IPv6 = x.source.As16()
		record.Client = x.identity
		if err == nil {
			err = r.leases.Lease(context.Background(), record)
		}
		if err != nil {
			return fmt.Errorf("for %s: %w", x.source, err)
		}
	}
	m.GatewayIPAddr = net.IPv4zero
	if x.alias != nil {
		x.alias.restore(m)
	}
	r.answer(x, m, domain)
	return nil
}

package relay

import (
	"errors"
	"net/netip"
	"time"

	"softwired/relay/internal/ce"
	"softwired/relay/internal/ce/nat"
	"softwired/rules"
)

// EdgeOptions say whose end of a softwire an Edge is.
type EdgeOptions struct {
	Table       *rules.Table
	Subscribers []rules.Subscriber // of one domain and one outer family; at most one for each inner family
	MTU         int                // of the access network
	Mesh        bool               // send straight to other subscribers
	CGN         netip.Addr         // another tunnel end to take packets from (SAM's N)

	// Send gets each packet that leaves, for the access network or else for the subscriber's own hosts.
	// The packet is good only until it returns.
	Send func(packet []byte, toAccess bool)

	// NAT says how the edge translates its hosts' private IPv4 addresses.
	NAT NATOptions
	// UsesCGN sends what has a private source to CGN untranslated. A subscriber whose address is B4 has nothing else.
	UsesCGN bool
	// Unmeshed are the numbers of the rules whose subscribers are reached through the relay, in spite of Mesh.
	Unmeshed []int
}

// B4 returns the address of a CE that has no public one, or has it only through its NAT (RFC 7335).
func B4() netip.Addr { return ce.B4 }

type (
	// NATOptions say how an Edge's NAT behaves.
	NATOptions = nat.Options
	// A Forward is one of its mappings that never ends.
	Forward = nat.Forward
	// NATCounters say how it fares.
	NATCounters = nat.Counters
	// A PortRequest asks for a mapping on a host's behalf, as PCP does.
	PortRequest = nat.Request
)

// MaxSessions is how many flows a NAT can have. One host may have half.
const MaxSessions = nat.MaxSessions

// The reasons for refusing a PortRequest.
var (
	ErrNotOwner = nat.ErrNotOwner
	ErrQuota    = nat.ErrQuota
	ErrNoPort   = nat.ErrNoPort
	ErrNotThat  = nat.ErrNotThat
	ErrNoNAT    = errors.New("there is no NAT")
)

// An Edge is the subscriber's end, the CE: the relay's mapping and carriers, the other way round. It takes
// bare IP packets from a kernel that does the routing, and so leaves the TTL alone. It is not safe
// for concurrent use.
type Edge struct {
	EdgeOptions
	ce *ce.CE
}

// NewEdge returns an edge. The seed is as for New.
func NewEdge(o EdgeOptions, seed uint64) *Edge {
	e := &Edge{EdgeOptions: o}
	e.ce = ce.New((*ce.Options)(&e.EdgeOptions), seed)
	return e
}

// A Home says what the kernel must do for one subscriber of an Edge.
type Home struct {
	OuterMask []byte // packets whose destination has the OuterAddress's bits under this mask are for the Edge
	MTU       int    // of the route into it

}

// Home returns the Home of one of the subscribers.
func (e *Edge) Home(s rules.Subscriber) Home { return Home(e.ce.Home(s)) }

// Process decides one IP packet, from either side, and may rewrite it.
func (e *Edge) Process(packet []byte, now time.Duration) { e.ce.Process(packet, now) }

// Grant returns the outside address and port for a request.
func (e *Edge) Grant(r PortRequest, now time.Duration) (netip.AddrPort, error) {
	if t := e.ce.NAT(now); t != nil {
		return t.Grant(r)
	}
	return netip.AddrPort{}, ErrNoNAT
}

// ReadNAT returns the NAT's counters.
func (e *Edge) ReadNAT(now time.Duration) (c NATCounters) {
	if t := e.ce.NAT(now); t != nil {
		c = t.Counters()
	}
	return c
}

// Read copies the counters to c. They have no Domains.
func (e *Edge) Read(c *Counters) { c.read(e.ce.Counters()) }

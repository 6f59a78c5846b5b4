package relay

import (
	"net/netip"
	"time"

	"softwired/relay/internal/ce"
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
}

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
	// FirstPort starts the run, up to 65535, that the kernel's NAT must use. It is 0 for a whole address.
	FirstPort int
	// Inside returns the port in that run that stands for one of the subscriber's, or 0.
	Inside func(port int) int
}

// Home returns the Home of one of the subscribers.
func (e *Edge) Home(s rules.Subscriber) Home { return Home(e.ce.Home(s)) }

// Process decides one IP packet, from either side, and may rewrite it.
func (e *Edge) Process(packet []byte, now time.Duration) { e.ce.Process(packet, now) }

// Read copies the counters to c. They have no Domains.
func (e *Edge) Read(c *Counters) { c.read(e.ce.Counters()) }

// Package upnp is a UPnP Internet Gateway Device, in versions 1 and 2, over the NAT's own port mappings (RFC 6970).
// A host on the LAN finds it by SSDP, reads its description, and then calls its actions by SOAP.
package upnp

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"softwired/relay"
)

// Grant asks the NAT for a mapping.
type Grant func(relay.PortRequest) (netip.AddrPort, error)

// A Gateway remembers the mappings that were made by UPnP. The NAT bounds their number.
type Gateway struct {
	grant Grant
	now   func() time.Time

	mu       sync.Mutex
	public   netip.Addr // unset while there is no NAT
	since    time.Time
	mappings map[outside]*mapping
}

// outside is how UPnP names a mapping.
type outside struct {
	protocol string
	port     uint16
}

var protocols = map[string]uint8{"TCP": 6, "UDP": 17}

type mapping struct {
	outside
	inside      netip.AddrPort
	description string
	end         time.Time
}

// endless is the lifetime of a mapping that version 1 asks to keep for ever.
const endless = 20 * 365 * 24 * time.Hour

// owner keeps PCP's clients from changing these mappings.
var owner = [12]byte{'U', 'P', 'n', 'P'}

// NewGateway returns a gateway that has no address yet.
func NewGateway(grant Grant) *Gateway {
	g := &Gateway{grant: grant, now: time.Now}
	g.Restart(netip.Addr{})
	return g
}

// Restart takes note that the NAT has started afresh, with no mappings.
func (g *Gateway) Restart(public netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.public = public
	g.since = g.now()
	g.mappings = map[outside]*mapping{}
}

func (g *Gateway) forgetEnded() {
	maps.DeleteFunc(g.mappings, func(_ outside, m *mapping) bool { return !g.now().Before(m.end) })
}

func (g *Gateway) ask(m *mapping, insists bool, lifetime time.Duration) (uint16, error) {
	got, err := g.grant(relay.PortRequest{
		Protocol: protocols[m.protocol],
		Inside:   m.inside,
		Port:     m.port,
		Insists:  insists,
		Lifetime: lifetime,
		Owner:    owner,
	})
	return got.Port(), err
}

// add makes or changes a mapping. Unless it insists, it may change m's port.
func (g *Gateway) add(m *mapping, insists bool, lifetime time.Duration) *fault {
	old := g.mappings[m.outside]
	isMoved := insists && old != nil && old.inside.Addr() == m.inside.Addr() && old.inside != m.inside
	if isMoved {
		g.remove(old)
	}
	port, err := g.ask(m, insists, lifetime)
	if err != nil && isMoved {
		g.add(old, true, old.end.Sub(g.now()))
	}
	switch {
	case errors.Is(err, relay.ErrNotThat), errors.Is(err, relay.ErrNotOwner):
		return conflict // which makes a client try the next port
	case errors.Is(err, relay.ErrQuota), errors.Is(err, relay.ErrNoPort):
		return noPorts
	case err != nil:
		return actionFailed
	}
	m.port = port
	m.end = g.now().Add(lifetime)
	g.mappings[m.outside] = m
	return nil
}

func (g *Gateway) remove(m *mapping) {
	_, _ = g.ask(m, false, 0) // it is refused only for a forward of the config, which stays
	delete(g.mappings, m.outside)
}

// mappingsOf returns a host's mappings in order. It is told of no others.
func (g *Gateway) mappingsOf(host netip.Addr) (own []*mapping) {
	for _, m := range g.mappings {
		if m.inside.Addr() == host {
			own = append(own, m)
		}
	}
	slices.SortFunc(own, func(a, b *mapping) int {
		return cmp.Or(cmp.Compare(a.port, b.port), cmp.Compare(a.protocol, b.protocol))
	})
	return own
}

// secondsLeft returns 0 for a mapping that is endless.
func (g *Gateway) secondsLeft(m *mapping) int64 {
	left := m.end.Sub(g.now())
	if left > endless/2 {
		return 0
	}
	return max(int64(left/time.Second), 1)
}

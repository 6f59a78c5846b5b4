package link

import (
	"net/netip"
	"sync/atomic"
	"time"

	"softwired/relay/internal/header"
	"softwired/rules"
)

const (
	// askEvery is how often a known gateway is asked again, which finds a MAC that changed unannounced.
	askEvery = time.Second
	// silence is how long a gateway may leave those questions unanswered and still count as there.
	silence = 4 * askEvery
)

// A nextHop is what the workers know of a next hop. Its answers reach only one of them, so they
// share this, and write to it about once a second.
type nextHop struct {
	addr  rules.Addr // zero if it is known only by its MAC
	fixed header.MAC
	mac   atomic.Uint64
	heard atomic.Int64
}

func newNextHop(addr rules.Addr, fixed header.MAC) *nextHop {
	g := &nextHop{addr: addr, fixed: fixed}
	g.mac.Store(uint64(fixed))
	return g
}

// MAC returns the last MAC that the gateway had, or 0.
func (g *nextHop) MAC() header.MAC { return header.MAC(g.mac.Load()) }

// Alive reports whether the gateway has spoken lately, or need not.
func (g *nextHop) Alive(now time.Duration) bool {
	return g.fixed != 0 || g.MAC() != 0 && now-time.Duration(g.heard.Load()) < silence
}

// Learn takes in what m says about the gateway.
func (g *nextHop) Learn(m Message, now time.Duration) {
	known := g.MAC()
	switch {
	case g.fixed != 0 || m.SenderMAC == 0 || m.SenderMAC == known:
	case m.Tentative && g.Alive(now):
		return
	default:
		g.mac.Store(uint64(m.SenderMAC))
	}
	g.heard.Store(int64(now))
}

// Assume takes mac for that of the gateways until they say otherwise.
func (l *Link) Assume(mac header.MAC) {
	for _, g := range l.hops {
		g.Learn(Message{SenderMAC: mac}, -time.Hour)
	}
}

// Gateway is relay.Gateway.
type Gateway struct {
	Address netip.Addr
	MAC     [6]byte
	Alive   bool
}

// Gateways returns the state of the next hops. It is safe to call while workers run.
func (l *Link) Gateways(now time.Duration) (all []Gateway) {
	for _, hop := range l.hops {
		g := Gateway{Alive: hop.Alive(now)}
		hop.MAC().Put(g.MAC[:])
		if hop.addr != (rules.Addr{}) {
			g.Address = hop.addr.IP()
		} else if hop.fixed == 0 || len(l.hops) > 1 {
			continue
		}
		all = append(all, g)
	}
	return all
}

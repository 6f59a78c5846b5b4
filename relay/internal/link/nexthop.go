package link

import (
	"sync/atomic"
	"time"

	"softwired/relay/internal/header"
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
	mac   atomic.Uint64
	heard atomic.Int64
}

// MAC returns the last MAC that the gateway had, or 0.
func (g *nextHop) MAC() header.MAC { return header.MAC(g.mac.Load()) }

// Alive reports whether the gateway has spoken lately.
func (g *nextHop) Alive(now time.Duration) bool {
	return g.MAC() != 0 && now-time.Duration(g.heard.Load()) < silence
}

// Learn takes in what m says about the gateway.
func (g *nextHop) Learn(m Message, now time.Duration) {
	known := g.MAC()
	switch {
	case m.SenderMAC == 0 || m.SenderMAC == known:
	case m.Tentative && g.Alive(now):
		return
	default:
		g.mac.Store(uint64(m.SenderMAC))
	}
	g.heard.Store(int64(now))
}

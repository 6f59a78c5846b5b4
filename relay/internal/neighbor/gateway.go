package neighbor

import (
	"sync/atomic"
	"time"

	"softwired/relay/internal/header"
)

const (
	// AskEvery is how often a known gateway is asked again, which finds a MAC that changed unannounced.
	AskEvery = time.Second
	// silence is how long a gateway may leave those questions unanswered and still count as there.
	silence = 4 * AskEvery
)

// A Gateway is what the workers know of a next hop. Its answers reach only one of them, so they
// share this, and write to it about once a second.
type Gateway struct {
	mac   atomic.Uint64
	heard atomic.Int64
}

// MAC returns the last MAC that the gateway had, or 0.
func (g *Gateway) MAC() header.MAC { return header.MAC(g.mac.Load()) }

// Alive reports whether the gateway has spoken lately.
func (g *Gateway) Alive(now time.Duration) bool {
	return g.MAC() != 0 && now-time.Duration(g.heard.Load()) < silence
}

// Learn takes in what m says about the gateway.
func (g *Gateway) Learn(m Message, now time.Duration) {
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

// Package timing times the engine alone, with no I/O.
package timing

import (
	"net/netip"
	"slices"
	"time"

	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// Links are the engine's: one to the internet, and one to the access network.
var Links = []relay.Link{{
	Carries: pktio.Internet, MTU: 1500, IPv4: netip.MustParseAddr("198.51.100.1"),
	MAC: [6]byte{2, 0, 0, 0, 4, 1}, GatewayMAC: [6]byte{2, 0, 0, 0, 4, 2},
}, {
	Carries: pktio.Access, MTU: 1500, IPv6: netip.MustParseAddr("2001:db8:eeee:6::1"),
	MAC: [6]byte{2, 0, 0, 0, 6, 1}, GatewayMAC: [6]byte{2, 0, 0, 0, 6, 2},
}}

// A Timer is an engine, and the frames of one kind for it.
type Timer struct {
	engine *relay.Engine
	player *traffic.Player
	now    time.Duration
}

// New returns a timer of some frames that come from one side.
func New(table *rules.Table, from pktio.Port, frames [][]byte) *Timer {
	setup := relay.NewSetup(table, Links, nil)
	return &Timer{engine: relay.New(setup, 1), player: traffic.NewPlayer(frames, setup.LinksOf(from))}
}

// Cost returns the median nanoseconds for a frame, with the copy that a port makes of each that the engine builds.
func (t *Timer) Cost() float64 {
	times, mbuf := make([]float64, 200), make([]byte, 2048)
	for i := range times {
		b := t.player.Next()
		t.now += 50 * time.Microsecond
		start := time.Now()
		t.engine.Process(b, t.now)
		for _, x := range b.Extras {
			copy(mbuf, b.Arena[x.Offset:][:x.Len])
		}
		times[i] = float64(time.Since(start)) / pktio.MaxBurst
	}
	return Median(times)
}

// Forwarded returns the share of the frames so far that were forwarded.
func (t *Timer) Forwarded() float64 {
	var c relay.Counters
	t.engine.Read(&c)
	return float64(c.Forwarded) / float64(c.Received)
}

// Median returns the middle one of some values.
func Median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

package exchange

import (
	"context"
	"testing"

	"softwired/relay"
)

func TestAWorkerNeverWaits(t *testing.T) {
	q := New(2, 4)
	packet := []byte{0}
	take := q.Punter(1)
	taken := 0
	if take(relay.PuntedPacket{Packet: make([]byte, 5)}) {
		t.Error("it took a packet over the MTU")
	}
	for ; take(relay.PuntedPacket{Packet: packet}); taken++ {
		packet[0]++
	}
	ctx, stop := context.WithCancel(t.Context())
	got := 0
	q.Receive(ctx, func(p *relay.PuntedPacket) {
		got++
		if int(p.Packet[0]) != got-1 {
			t.Errorf("packet %d is %v", got, p.Packet)
		}
		stop()
	})
	if got != taken || taken != slots-1 {
		t.Errorf("%d were taken, and %d came", taken, got)
	}
}

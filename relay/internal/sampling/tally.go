package sampling

import (
	"net/netip"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Tally is one worker's count of all the packets of one subscriber.
type Tally struct {
	Arrived  uint64            // from the subscriber, whatever became of them
	Up, Down uint64            // that were forwarded
	Ports    [1 << 16 / 8]byte // a bit for each that it sent from

	subscriber rules.Network
	sent       []uint8 // the indexes of its frames in the burst
	packet     header.Packet
}

// NewTally returns one for the subscriber that has a prefix on the access network.
func NewTally(subscriber netip.Prefix) *Tally {
	return &Tally{subscriber: rules.NetworkOf(subscriber), sent: make([]uint8, 0, pktio.MaxBurst)}
}

// addressesOf returns zero for a frame that has no IP header.
func addressesOf(frame header.Ethernet) (src, dst rules.Addr) {
	switch packet, v6 := frame.Packet(); {
	case v6 && len(packet) >= header.IPv6Len:
		return header.IPv6(packet).Src(), header.IPv6(packet).Dst()
	case !v6 && len(packet) >= header.IPv4Len:
		return header.IPv4(packet).Src(), header.IPv4(packet).Dst()
	}
	return src, dst
}

// TallyBefore comes before a burst is processed, if that may have come from the access side.
func TallyBefore(all []*Tally, b *pktio.Burst, outcomes *[pktio.MaxBurst]verdict.Verdict) {
	for i := range b.Frames {
		src, _ := addressesOf(b.Frames[i].Bytes())
		for _, t := range all {
			if t.subscriber.Holds(src) {
				t.sent = append(t.sent, uint8(i))
				outcomes[i] = verdict.Forwarded
			}
		}
	}
}

// TallyAfter comes after any burst.
func TallyAfter(all []*Tally, b *pktio.Burst, outcomes *[pktio.MaxBurst]verdict.Verdict) {
	for _, t := range all {
		for _, i := range t.sent {
			t.countSent(&b.Frames[i], outcomes[i])
		}
		t.sent = t.sent[:0]
	}
	countDown := func(frame []byte, frames uint16) {
		_, dst := addressesOf(frame)
		for _, t := range all {
			if t.subscriber.Holds(dst) {
				t.Down += uint64(frames)
			}
		}
	}
	for i := range b.Frames {
		if f := &b.Frames[i]; f.Out == pktio.Access {
			countDown(f.Bytes(), 1)
		}
	}
	for _, x := range b.Extras {
		if x.Out == pktio.Access {
			countDown(b.Arena[x.Offset:][:x.Len], x.Weight) // the relay's own messages have no weight
		}
	}
}

func (t *Tally) countSent(f *pktio.Frame, v verdict.Verdict) {
	if f.Worker != 0 {
		return // it is counted there
	}
	t.Arrived++
	if v != verdict.Forwarded {
		return
	}
	t.Up++
	p := &t.packet
	if f.Out != pktio.Internet || p.ParseQuote(header.Ethernet(f.Bytes()).Packet()) != verdict.OK {
		return
	}
	if port, _ := p.Ports(); port != rules.NoPort && !header.IsReset(p.Proto, p.Payload()) {
		t.Ports[port/8] |= 1 << (port % 8)
	}
}

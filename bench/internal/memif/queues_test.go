//go:build linux

package memif

import (
	"strings"
	"testing"

	"softwired/pktio"
)

// loopback returns a link whose forwarder has room for some frames, and a function that has it pass them on.
func loopback(room uint32) (l *Link, forward func()) {
	const bufferSize = 64
	l = &Link{in: &ring{}, out: &ring{}}
	l.regions[0] = make([]byte, bufferSize*RingSize)
	for i := range l.in.slots {
		l.in.slots[i].offset = uint32(i * bufferSize)
	}
	l.in.flagsAndHead.Store(room << 16)
	return l, func() {
		l.out.slots = l.in.slots
		l.out.flagsAndHead.Store(l.in.tail.Load() << 16)
	}
}

func TestFramesAreSentInOrderAndOnlyWhereThereIsRoom(t *testing.T) {
	l, forward := loopback(3)
	q := NewQueues([]*Link{l})
	out := pktio.Burst{
		Arena:  []byte("onesecond"),
		Extras: []pktio.Extra{{Len: 3, Out: pktio.Access}, {Offset: 3, Len: 6, Out: pktio.Access}},
	}
	for i, want := range []int{0, 1, 2} {
		if lost := q.Send(&out); lost != want {
			t.Errorf("burst %d lost %d frames", i, lost)
		}
	}
	forward()
	var in pktio.Burst
	q.Receive(0, &in)
	var got []string
	for _, f := range in.Frames {
		got = append(got, string(f.Bytes()))
	}
	q.Send(&in)
	if strings.Join(got, " ") != "one second one" || l.Arrived() != 0 || q.Missed() != 0 {
		t.Errorf("%q came out, and %d are left", got, l.Arrived())
	}
}

func TestAFullRingIsNoticed(t *testing.T) {
	l, forward := loopback(RingSize)
	for range l.Reserve(RingSize) {
		l.Put([]byte("frame"))
	}
	l.Flush()
	forward()
	q := NewQueues([]*Link{l})
	q.Receive(0, &pktio.Burst{})
	if q.Missed() != RingSize {
		t.Error("it was not")
	}
}

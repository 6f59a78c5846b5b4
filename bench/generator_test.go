//go:build linux

package main

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// loopback returns a stream whose forwarder has room for some frames, and passes each on at once.
func loopback(room uint32) (s *stream, forward func()) {
	const bufferSize = 64
	l := &link{in: &ring{}, out: &ring{}}
	l.regions[0] = make([]byte, bufferSize<<ringLog2)
	for i := range l.in.slots {
		l.in.slots[i].offset = uint32(i * bufferSize)
	}
	l.in.flagsAndHead.Store(room << 16)
	return &stream{from: l, to: l, frames: [][]byte{[]byte("one"), []byte("second")}}, func() {
		l.out.slots = l.in.slots
		l.out.flagsAndHead.Store(l.in.tail.Load() << 16)
	}
}

func TestAStreamSendsItsFramesInTurnAndOnlyWhereThereIsRoom(t *testing.T) {
	s, forward := loopback(3)
	first, second := s.offer(5), s.offer(5)
	if first != 3 || second != 0 {
		t.Errorf("it sent %d, and then %d", first, second)
	}
	forward()
	s.collect()
	var got []string
	for n := range uint16(3) {
		d := s.to.out.slot(n)
		got = append(got, string(s.to.buffer(d)[:d.length]))
	}
	if strings.Join(got, " ") != "one second one" || s.received != 3 {
		t.Errorf("%d came out: %q", s.received, got)
	}
}

func TestLossCountsWhatFoundNoRoomAndWhatNeverCameOut(t *testing.T) {
	var r result
	r.sent = 4e6
	r.missed = 10
	r.received = 4e6 - 5
	r.elapsed = 2 * time.Second
	if r.lost() != 15 || r.mpps() < 1.999 || r.mpps() > 2 {
		t.Errorf("lost %d at %v Mpps", r.lost(), r.mpps())
	}
}

func TestARatioIsTheMedianOfEachRoundsOwn(t *testing.T) {
	var p pair
	p.add(1, 10)
	p.add(6, 8)
	p.add(10, 20)
	if got := strings.Join(p.cells(), " "); got != "6.0 10.0 0.50" {
		t.Errorf("got %s", got)
	}
}

func TestScalingEndsWithEveryCore(t *testing.T) {
	for cores, want := range map[int]string{2: "[1 2]", 6: "[1 2 4 6]", 8: "[1 2 4 8]"} {
		if got := fmt.Sprint(workerCounts(cores)); got != want {
			t.Errorf("%d cores: %s", cores, got)
		}
	}
}

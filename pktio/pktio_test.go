package pktio

import "testing"

func TestExtrasLeaveAheadOfTheirFrame(t *testing.T) {
	b := Burst{Arena: []byte("xyz")}
	for _, frame := range []string{"-a", "-b", "-c"} {
		b.Load(nil, []byte(frame))
	}
	b.Frames[0].Out, b.Frames[2].Out = Access, Access
	b.Frames[2].Shift, b.Frames[2].Len = 1, 1
	b.Extras = []Extra{{Offset: 0, Len: 1}, {Offset: 1, Len: 1, Before: 2}, {Offset: 2, Len: 1, Before: 3}}
	got := ""
	for _, frame := range b.Outgoing {
		got += string(frame)
	}
	if got != "x-aycz" {
		t.Errorf("got %q", got)
	}
}

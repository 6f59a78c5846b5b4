package fib_test

import (
	"testing"

	"softwired/internal/testkit/rig"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/link"
)

func TestEachModeGetsItsCarrierAndRoom(t *testing.T) {
	for _, c := range []struct {
		example, keys string
		carrier       fib.Carrier
		longest       [2]uint16
	}{
		{"map-t", "", fib.Translated, [2]uint16{1480, 1480}},
		{"siit", "", fib.Translated, [2]uint16{1260, 1480}},
		{"map-e", "mtu = 1400", fib.FourInSix, [2]uint16{1360, 1360}},
		{"6rd", "", fib.SixInFour, [2]uint16{1480, 1480}},
	} {
		links := []link.Config{{Carries: rig.Internet | rig.Access, MTU: 1500}}
		r := fib.New(rig.Example(t, c.example, c.keys), links, nil).Adjacencies[1]
		if r.Carrier != c.carrier || r.Longest != c.longest {
			t.Errorf("%s: carrier %d, with room for %v", c.example, r.Carrier, r.Longest)
		}
	}
}

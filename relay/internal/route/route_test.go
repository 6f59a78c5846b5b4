package route_test

import (
	"testing"

	"softwired/internal/testkit/rig"
	"softwired/relay/internal/link"
	"softwired/relay/internal/route"
)

func TestEachModeGetsItsCarrierAndRoom(t *testing.T) {
	for _, c := range []struct {
		example, keys string
		carrier       route.Carrier
		longest       [2]uint16
	}{
		{"map-t", "", route.Translated, [2]uint16{1480, 1480}},
		{"siit", "", route.Translated, [2]uint16{1260, 1480}},
		{"map-e", "mtu = 1400", route.FourInSix, [2]uint16{1360, 1360}},
		{"6rd", "", route.SixInFour, [2]uint16{1480, 1480}},
	} {
		links := []link.Config{{Carries: rig.Internet | rig.Access, MTU: 1500}}
		if r := route.NewTable(rig.Example(t, c.example, c.keys), links, nil).Routes[1]; r.Carrier != c.carrier || r.Longest != c.longest {
			t.Errorf("%s: carrier %d, with room for %v", c.example, r.Carrier, r.Longest)
		}
	}
}

package traffic_test

import (
	"math/rand/v2"
	"testing"

	"softwired/internal/testkit/rig"
	"softwired/internal/tools/traffic"
)

func TestEveryModesFlowsLeaveAsTheySay(t *testing.T) {
	for _, mode := range []string{"map-t", "map-e", "lw4o6", "6rd", "siit"} {
		r := rig.NewRig(t, rig.Example(t, mode))
		flows, err := traffic.Flows(r.Table, 20, rand.New(rand.NewPCG(1, 1)))
		if err != nil || len(flows) != 20 {
			t.Fatal(mode, err)
		}
		for _, f := range flows {
			r.Expect(r.Send(rig.Internet, f.Down(200).In), rig.Access, f.Down(200).Out)
			r.Expect(r.Send(rig.Access, f.Up(200).In), rig.Internet, f.Up(200).Out)
		}
	}
}

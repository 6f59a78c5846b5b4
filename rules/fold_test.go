package rules

import "testing"

func TestFoldStaysInTheSetAndUsesItUp(t *testing.T) {
	for _, set := range []PortSet{
		mapPorts(6, 8, 52), mapPorts(0, 4, 0), mapPorts(0, 16, 9), fourRDPorts(4), fourRDPorts(14),
		{Length: 4, Floor: diviFloor, Ratio: 10, Run: 7, PSID: 6}, {Length: 1, Floor: diviFloor},
	} {
		isOwn := map[int]bool{}
		for _, r := range set.Ranges() {
			for port := r[0]; port <= r[1]; port++ {
				isOwn[port] = true
			}
		}
		moved := map[int]bool{}
		for n := range 1 << 16 {
			folded := set.Fold(n)
			if !isOwn[folded] || isOwn[n] && folded != n {
				t.Fatalf("%+v folds %d to %d", set, n, folded)
			}
			moved[folded] = true
		}
		if len(moved) != set.Count() {
			t.Errorf("%+v gives %d numbers", set, len(moved))
		}
	}
}

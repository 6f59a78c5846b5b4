package fast_test

import (
	"slices"
	"testing"
	"time"

	. "softwired/internal/testkit/rig"
	"softwired/internal/tools/craft"
)

// pair returns the fragments of a tunnel packet whose second has this many bytes, and the packet that should leave.
func pair(tail int, id uint16) (pieces [][]byte, passed []byte) {
	const head, headers = 1360, 28
	data := Data(head + tail - headers)
	return craft.Fragments(FromCE.Tunnel(Up4.UDP(1232, 80, data)), head, id), Up4.WithTTL(63).UDP(1232, 80, data)
}

func TestAPairLeavesWholeWithAnyTail(t *testing.T) {
	const longest = 140
	Both(t, Example(t, "map-e"), func(r *Rig) {
		for tail := 1; tail <= longest; tail++ {
			pieces, passed := pair(tail, 7)
			r.Expect(r.Send(Access, pieces...), Internet, passed)
		}
		r.ExpectVerdicts(map[string]uint64{"forwarded": 2 * longest})
	})
}

func TestADamagedPairFaresAsOnTheGeneralPath(t *testing.T) {
	const headers = 14 + 40 + 8 + 20 + 8
	table := Example(t, "map-e")
	w := &world{fast: NewRig(t, table), twins: []*Rig{NewRig(t, table).Slow()}}
	pieces, _ := pair(52, 7)
	good := [][]byte{w.fast.Link(Access).Frame(pieces[0]), w.fast.Link(Access).Frame(pieces[1])}
	for victim := range good {
		for bit := range 8 * headers {
			damaged := slices.Clone(good)
			damaged[victim] = slices.Clone(good[victim])
			damaged[victim][bit/8] ^= 1 << (bit % 8)
			w.try(Access, slices.Concat(damaged, good)...) // the good pair meets what the other left behind
			w.try(Access, good...)
			for _, r := range append(w.twins, w.fast) {
				r.Wait(time.Minute)
			}
		}
	}
}

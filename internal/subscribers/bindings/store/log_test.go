package store

import (
	"slices"
	"testing"

	"softwired/internal/subscribers/bindings"
)

// Small writes gather apart from the rest of the log, and large ones do not. A reader must not see the seam.
func TestTheLogKeepsTheOrderOfWritesOfAnySize(t *testing.T) {
	s := must(Open(t.TempDir()))
	defer s.Close()
	var want []bindings.Key
	for _, size := range []int{1, maxRecent - 1, 1, maxRecent + 1, 2, maxRecent, 3} {
		var changes []bindings.Change
		for range size {
			// The clock goes back.
			c := bindings.Change{Record: three[1], When: bindings.When{At: int64(1e6 - len(want))}}
			c.PSID = uint16(1000 - len(want))
			c.PSIDLength = 10
			changes = append(changes, c)
			want = append(want, bindings.KeyOf(&c.Binding))
		}
		must(0, s.Write(bindings.These(changes...), Mark{}))
		if got := logged(s, len(want)+1); !slices.Equal(got, want) {
			t.Fatalf("after a write of %d, the log has %d events, want %d in order", size, len(got), len(want))
		}
	}
	if got := logged(s, 2); len(got) != 2 {
		t.Errorf("a reader that stopped after 2 events got %d", len(got))
	}
	must(s.Prune(nil, 2e6))
	if got := logged(s, 1); len(got) > 0 {
		t.Errorf("%v outlived the pruning", got)
	}
}

func logged(s *Store, most int) (keys []bindings.Key) {
	must(0, s.Past(three[1].IPv4, 0, func(e *Event) bool {
		keys = append(keys, e.Key)
		return len(keys) < most
	}))
	return keys
}

package border_test

import (
	"testing"

	. "softwired/internal/testkit/rig"
	"softwired/pktio"
)

// A behaviour is one packet, and what should come of it.
type behaviour struct {
	keys    string // added to the domain
	from    pktio.Port
	in      []byte
	verdict string
	to      pktio.Port
	out     []byte
}

func check(t *testing.T, config string, cases map[string]behaviour) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			table := Example(t, config, c.keys)
			for _, r := range []*Rig{NewRig(t, table), NewRig(t, table).Slow()} {
				out := r.Send(c.from, c.in)
				if c.out == nil {
					r.Expect(out, c.to)
				} else {
					r.Expect(out, c.to, c.out)
				}
				if got := r.Verdicts(); got[c.verdict] != 1 {
					t.Errorf("counted as %v, want %s", got, c.verdict)
				}
			}
		})
	}
}

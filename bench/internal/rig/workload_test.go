//go:build linux

package rig

import (
	"testing"

	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
)

func TestWhatTheRelayMakesOfEachWorkloadPassesItsCheck(t *testing.T) {
	for _, recipe := range recipes {
		recipe.flows = 500
		w, err := (&rig{dir: t.TempDir(), forwarderCore: 1}).prepare(recipe)
		if err != nil {
			t.Fatal(err)
		}
		links := []relay.Link{w.config.Links[0].Link, w.config.Links[1].Link}
		probe := traffic.NewProbe(relay.NewSetup(w.config.Table, links, nil))
		for i, side := range []pktio.Port{pktio.Internet, pktio.Access} {
			left := 0
			for _, frame := range w.frames[i] {
				for out, sent := range probe.Send(side, frame) {
					if err := w.check(out, sent); err != nil {
						t.Fatal(err)
					}
					left++
				}
			}
			if left != len(w.frames[i]) {
				t.Errorf("%s: %d of %d frames left", w.name, left, len(w.frames[i]))
			}
		}
	}
}

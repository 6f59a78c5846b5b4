package drain_test

import (
	"testing"

	"softwired/internal/control"
	"softwired/internal/testkit/running"
)

func TestOnlyADrainThatIsHeldOutlastsARestart(t *testing.T) {
	r := running.StartIdle(t, running.Config, control.Options{})
	for _, hold := range []bool{false, true} {
		if err := r.Drain.Start(hold); err != nil || !r.Drain.IsOn() {
			t.Fatal(err)
		}
		r.Restart(t)
		if r.Drain.IsOn() != hold || r.Drain.IsHeld() != hold {
			t.Errorf("with a hold of %v, it came back drained: %v", hold, r.Drain.IsOn())
		}
	}
	r.Drain.End()
	r.Restart(t)
	if r.Drain.IsOn() {
		t.Error("the hold has outlasted its end")
	}
}

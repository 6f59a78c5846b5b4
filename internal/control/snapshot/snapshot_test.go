package snapshot_test

import (
	"slices"
	"testing"

	"softwired/internal/api"
	"softwired/internal/control/snapshot"
	"softwired/internal/testkit/running"
)

func TestASnapshotNeverChangesAndHoldsUpNothing(t *testing.T) {
	r := running.Start(t)
	r.Add(t, running.Binding(1, 0))
	r.Read(func(s *snapshot.Snapshot) {
		want := running.BindingsOf(s.Table)
		for holder := range 20 {
			r.Remove(t, running.Binding(1, holder))
			r.Add(t, running.Binding(1, holder+1))
		}
		if _, err := r.Changes.Reload(api.How{}, 0); err != nil {
			t.Error(err)
		}
		if got := running.BindingsOf(s.Table); !slices.Equal(got, want) || slices.Equal(r.Bound(), want) {
			t.Errorf("it went from %v to %v, and the relay has %v", want, got, r.Bound())
		}
	})
}

package members

import (
	"context"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/store/etcd"
	"softwired/internal/store/state"
	"softwired/internal/sys/clock"
	"softwired/internal/testkit/fakeclock"
	"softwired/internal/testkit/member"
	"softwired/internal/testkit/running"
)

type relay struct {
	*Registry
	now   *fakeclock.Clock
	watch *clock.Watch
	stop  func()
}

func join(t *testing.T, endpoint, dir string, wrongBy time.Duration) *relay {
	m := etcd.NewMirror(member.Connect(t, endpoint), "_fleet/", "_fleet/")
	r := &relay{now: fakeclock.New(time.Now())}
	r.now.SetWrongBy(wrongBy)
	r.watch = clock.NewWatch(r.now.Read, clock.Timeline{}, func(clock.Timeline) {})
	store, err := state.Open(t.TempDir())
	if err == nil {
		r.Registry, err = New(m, store, dir, r.watch)
	}
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	r.stop = stop
	go m.Run(t.Context())
	go r.KeepLease(ctx)
	go func() {
		_ = m.Changed.Until(ctx, func() bool {
			r.Publish(ctx, func() Member { return Member{Relay: api.Relay{Name: "relay", Healthy: true}} })
			return false
		})
	}()
	return r
}

func TestTwoClonesAreToldApartAndOneGoesSilent(t *testing.T) {
	endpoint := member.Start(t)
	dir := t.TempDir()
	first := join(t, endpoint, dir, 0)
	running.Await(t, "the first", func() bool { return len(first.Live()) == 1 })
	second := join(t, endpoint, dir, 0)
	running.Await(t, "both", func() bool { return len(first.Live()) == 2 })
	if live := first.Live(); live[0].Name == live[1].Name || first.Forget(t.Context(), "relay") == nil {
		t.Errorf("they are not told apart, or a live one was forgotten: %+v", live)
	}

	revision := func() int64 { return first.records.Get(first.Self().ID).Revision }
	before := revision()
	second.stop()
	running.Await(t, "silence", func() bool { return len(first.Live()) == 1 && len(first.All()) == 2 })
	if err := first.Forget(t.Context(), "relay"); err != nil || len(first.All()) != 1 || revision() != before {
		t.Errorf("%v; there are %+v, and an unchanged record went from %d to %d", err, first.All(), before, revision())
	}
}

func TestAClockThatIsAheadFromTheStartEndsNothingAndIsNamed(t *testing.T) {
	endpoint := member.Start(t)
	right := join(t, endpoint, t.TempDir(), 0)
	join(t, endpoint, t.TempDir(), 0)
	running.Await(t, "two", func() bool { return len(right.Live()) == 2 })
	fast := join(t, endpoint, t.TempDir(), 2*time.Hour)
	running.Await(t, "a warning", func() bool { return strings.Contains(fast.watch.Fault(), "ahead of that of other") })
	if ahead := time.Until(fast.watch.Agreed()); ahead > time.Minute {
		t.Errorf("it would end leases %v early", ahead)
	}
	running.Await(t, "the others not to warn", func() bool { return right.watch.Fault() == "" })
}

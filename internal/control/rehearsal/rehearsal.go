// Package rehearsal sends packets through the engine with an old table and with a new one, on no wire, to see what
// a change would drop.
package rehearsal

import (
	"fmt"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/snapshot"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
)

// A Rehearsal has an engine for each of two snapshots.
type Rehearsal struct {
	before, after stage
}

// A stage is an engine with a snapshot's config and bindings. It has no blocks, and takes every gateway to answer.
type stage struct {
	*traffic.Probe
	*snapshot.Snapshot
	last relay.Event
}

func (s *stage) use(next *snapshot.Snapshot) {
	setup := next.NewSetup(next.Table, nil).With(relay.NewPolicy(next.Config.Filters, next.Config.Limits))
	setup.Assume(pktio.Internet|pktio.Access, [6]byte{2})
	s.Snapshot = next
	if s.Probe == nil {
		s.Probe = traffic.NewProbe(setup)
		s.Pause = time.Second // so that no rate is ever reached
		s.Watch(0, relay.Filter{}, func(e *relay.Event) { s.last = *e })
	}
	s.Use(setup)
}

func (s *stage) forwards(on pktio.LinkSet, frame []byte) bool {
	s.last = relay.Event{}
	s.SendOn(on, frame)
	return s.last.Verdict == "forwarded"
}

// why says what became of the last frame.
func (s *stage) why() string {
	if s.last.Filter != "" && s.last.Verdict == "filtered" {
		return fmt.Sprintf("filtered by filter %q", s.last.Filter)
	}
	return s.last.Verdict
}

// New returns a rehearsal of the change from one snapshot. Its table must stay as it is meanwhile.
func New(before *snapshot.Snapshot) *Rehearsal {
	r := &Rehearsal{}
	r.before.use(before)
	return r
}

// Replay says how many of some real frames the old snapshot forwards, and why a new one drops any of those.
func (r *Rehearsal) Replay(after *snapshot.Snapshot, frames []relay.RecentFrame) api.Replayed {
	r.after.use(after)
	outcome := api.Replayed{Dropped: map[string]int{}}
	for i := range frames {
		f := &frames[i]
		frame := make([]byte, f.Length) // the relay reads no payload, so zeros do for that
		copy(frame, f.Header[:])
		wasForwarded := r.before.forwards(f.Links, frame)
		r.after.forwards(f.Links, frame) // either way, so that both know the same fragments
		if !wasForwarded {
			continue
		}
		outcome.Packets++
		if r.after.last.Dropped {
			outcome.Dropped[r.after.why()]++
		}
	}
	return outcome
}

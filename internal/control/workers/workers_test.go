package workers_test

import (
	"strings"
	"testing"

	"softwired/internal/api"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
	"softwired/relay"
)

var down = craft.Between("10.2.3.4", "192.0.2.18")

func TestATraceExplainsDropsWhileOthersComeAndGo(t *testing.T) {
	r := running.Start(t)
	r.Queues[1].Offer(down.UDP(80, 1232, nil), down.UDP(80, 80, nil))
	trace := api.Trace{Verdict: "dropped", Count: 3}
	var seen []api.Event
	open := 1
	var another func()
	another = func() {
		open++
		isTooMany := open > relay.MaxWatches
		other := api.Trace{Verdict: "forwarded", Count: 1}
		err := r.Workers.Trace(t.Context(), other, another, func(e api.Event) error {
			if e.Dropped {
				t.Errorf("a trace of forwarded frames got %+v", e)
			}
			return nil
		})
		if (api.KindOf(err) == api.Conflict) != isTooMany {
			t.Errorf("one more trace gave %v", err)
		}
	}
	err := r.Workers.Trace(t.Context(), trace, another, func(e api.Event) error {
		seen = append(seen, e)
		return nil
	})
	if err != nil || len(seen) != 3 || seen[2].Verdict != "excluded_port" ||
		!strings.Contains(strings.Join(seen[2].Why, " "), "80") {
		t.Errorf("%v, %+v", err, seen)
	}
}

func TestAStuckWorkerIsNamedAndKeepsItsCounters(t *testing.T) {
	r := running.Start(t)
	r.Queues[0].Offer(down.UDP(80, 1232, nil))
	running.Await(t, "traffic", func() bool {
		sum, _ := r.Workers.Read()
		return sum.Forwarded > 0
	})
	r.Queues[0].Stall.Lock()
	running.Await(t, "a failed ping", func() bool { return r.Workers.Ping() != nil })
	sum, each := r.Workers.Read()
	stuck := r.Workers.Stuck()
	r.Queues[0].Stall.Unlock()
	if len(stuck) != 1 || !each[0].Stuck || each[1].Stuck || sum.Forwarded == 0 {
		t.Errorf("stuck %v, %+v", stuck, each)
	}
	if err := r.Workers.Ping(); err != nil || len(r.Workers.Stuck()) > 0 {
		t.Errorf("once it polls again: %v, %v", err, r.Workers.Stuck())
	}
}

package control_test

import (
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func TestALimitOutlastsAReloadAndEndsOnTime(t *testing.T) {
	r := running.Start(t)
	request := api.OverrideRequest{
		Action: api.Limit, Subscribers: []string{"192.0.2.18:1232", "10.0.0.1:1"}, BitsPerSecond: 8000,
	}
	if _, err := r.ChangeOverrides(request); api.KindOf(err) != api.Invalid || r.Overrides.Count(api.Limit) > 0 {
		t.Fatal("one subscriber that nobody knows must refuse all:", err)
	}
	request.Subscribers = request.Subscribers[:1]
	if _, err := r.ChangeOverrides(request); err != nil {
		t.Fatal(err)
	}
	if _, err := r.Changes.Reload(api.How{}, 0); err != nil {
		t.Fatal(err)
	}
	r.Queues[0].Offer(craft.Between("10.2.3.4", "192.0.2.18").UDP(80, 1232, make([]byte, 1000)))
	running.Await(t, "a flood", func() bool {
		r.Monitor.Check()
		return len(r.Monitor.Floods()) == 1
	})
	if f := r.Monitor.Floods()[0]; f.BitsPerSecond != 8000 || f.PSID != 52 || len(f.Ports) != 63 {
		t.Errorf("%+v", f)
	}
	request.Period = time.Second
	if _, err := r.ChangeOverrides(request); err != nil {
		t.Fatal(err)
	}
	running.Await(t, "its end", func() bool { return r.Overrides.Count(api.Limit) == 0 })
	forwarded := r.Monitor.Status().Forwarded
	running.Await(t, "traffic", func() bool { return r.Monitor.Status().Forwarded > forwarded+1000 })
	request.Undo = true
	if _, err := r.ChangeOverrides(request); api.KindOf(err) != api.NotFound {
		t.Error(err)
	}
}

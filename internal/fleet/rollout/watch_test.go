package rollout

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/rules"
)

// after returns a status some seconds on, with so many more packets forwarded and policed.
func after(s api.Status, seconds float64, forwarded, policed uint64) api.Status {
	s.UptimeSeconds += seconds
	s.Received += forwarded + policed
	s.Dropped = map[string]uint64{"policed": s.Dropped["policed"] + policed}
	s.Domains = []api.Domain{{Name: "home", Down: api.Traffic{Packets: s.Domains[0].Down.Packets + forwarded}}}
	return s
}

func TestWhatAWatchTakesBack(t *testing.T) {
	type drops = map[string]int
	for name, c := range map[string]struct {
		usual, now, policed uint64 // a second
		replayed            api.Replayed
		others              trend
		newRate             bool
		want                string
	}{
		"nothing changes":         {usual: 1000, now: 900, others: trend{1000, 1000}},
		"traffic ends everywhere": {usual: 1000, now: 100, others: trend{1000, 90}},
		"the only flow ends":      {usual: 1000},
		"a binding was removed": {usual: 10, now: 10,
			replayed: api.Replayed{Packets: 60, Dropped: drops{"no_binding": 30}}},
		"a few among many": {usual: 1000, now: 1000,
			replayed: api.Replayed{Packets: 2000, Dropped: drops{"filtered": 9}}},
		"a flood meets its rate": {usual: 1000, now: 1000, policed: 5000},

		"a new filter": {usual: 1000, now: 900,
			replayed: api.Replayed{Packets: 2000, Dropped: drops{"filtered": 200}}, want: "dropped 10%"},
		"TCP backs off": {usual: 1000, replayed: api.Replayed{Packets: 3, Dropped: drops{"filtered": 3}},
			want: "forwards 0%"},
		"only here it falls": {usual: 1000, now: 100, others: trend{2000, 2000},
			want: "forwards 10% of what it should, going by"},
		"a rate that bites": {usual: 1000, now: 800, policed: 200, newRate: true,
			want: "by 20% of its traffic, as policed"},
	} {
		before := samples{{Healthy: true, Domains: []api.Domain{{}}}}
		for second := range 9 {
			burst := uint64(second / 8 * 1e6) // which must hide nothing
			before = append(before, after(before[second], 1, c.usual+burst, burst))
		}
		w := newWatch(newBaseline(before, before[9]), true, 10*time.Second)
		old := &config.Config{Domains: []rules.Domain{{Name: "home"}}}
		next := &config.Config{Domains: []rules.Domain{{Name: "home"}}}
		if c.newRate {
			next.Domains[0].SubscriberRate = 1e6
		}
		w.mind(old, next, false)
		passed, err := w.look(new(after(before[9], 10, 10*c.now, 10*c.policed)), &c.replayed,
			map[string]trend{"home": c.others})
		if passed != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: %v, %v", name, passed, err)
		}
	}
}

func TestARelayThatBecomesUnhealthyFails(t *testing.T) {
	w := newWatch(newBaseline(nil, api.Status{}), true, time.Minute)
	_, err := w.look(&api.Status{UptimeSeconds: 2, Problems: []string{"stuck"}}, &api.Replayed{}, nil)
	if !strings.Contains(fmt.Sprint(err), "stuck") {
		t.Error(err)
	}
}

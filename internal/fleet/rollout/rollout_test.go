package rollout

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
)

func TestTheNextPhase(t *testing.T) {
	prepared := answer{Rollout: "r", Traffic: 1}
	busy := answer{Rollout: "r", Traffic: 9}
	passed := answer{Rollout: "r", Passed: true}
	refusing := answer{Rollout: "r", Refusal: "no room"}
	moving := answer{Rollout: "r", Effect: api.Reloaded{Affected: []api.Affected{{Lose: 2, Change: 3}}}}
	for _, c := range []struct {
		phase     api.Phase
		how       api.Apply
		answers   []answer // of a, b and so on; the canary is b
		isOverdue bool
		want      string
	}{
		{phase: api.Preparing, want: "refused no relay"},
		{phase: api.Preparing, answers: []answer{prepared, {}}, want: "preparing"},
		{phase: api.Preparing, answers: []answer{prepared, {}}, isOverdue: true, want: "refused b did not answer"},
		{phase: api.Preparing, answers: []answer{{}, refusing}, want: "refused b: no room"},
		{phase: api.Preparing, answers: []answer{prepared, prepared, busy}, want: "watching  c"},
		{phase: api.Preparing, answers: []answer{prepared, moving}, want: "refused 5 subscribers"},
		{phase: api.Preparing, answers: []answer{moving}, how: api.Apply{Force: true}, want: "watching  a"},
		{phase: api.Preparing, answers: []answer{moving}, how: api.Apply{DryRun: true}, want: "tried"},
		{phase: api.Watching, answers: []answer{prepared, prepared}, want: "watching"},
		{phase: api.Watching, answers: []answer{prepared}, want: "rolled_back b stopped"},
		{phase: api.Watching, answers: []answer{prepared, passed, {}}, want: "watching"},
		{phase: api.Watching, answers: []answer{prepared, passed}, want: "spreading"},
		{phase: api.Spreading, answers: []answer{prepared, passed}, want: "spreading"},
		{phase: api.Spreading, answers: []answer{refusing, passed}, want: "rolled_back a: no room"},
		{phase: api.Spreading, answers: []answer{passed}, want: "applied"},
	} {
		voters := make([]voter, len(c.answers))
		for i := range voters {
			voters[i].Name = string(rune('a' + i))
			voters[i].Instance = voters[i].Name
			voters[i].Healthy = true
			voters[i].answer = c.answers[i]
		}
		r := record{Rollout: api.Rollout{Apply: c.how, Phase: c.phase, Canary: "b"}, First: "b"}
		next := r.next(voters, c.isOverdue)
		if got := fmt.Sprint(next.Phase, " ", next.Reason, " ", next.Canary); !strings.HasPrefix(got, c.want) {
			t.Errorf("%+v gave %q", c, got)
		}
	}
}

// after returns a status ten seconds on.
func after(s api.Status, forwarded uint64, reason string, dropped uint64) api.Status {
	s.UptimeSeconds += 10
	s.Forwarded += forwarded
	s.Received += forwarded + dropped
	s.Dropped = map[string]uint64{reason: s.Dropped[reason] + dropped}
	return s
}

func TestWhatCountsAsAJumpInDrops(t *testing.T) {
	for name, c := range map[string]struct {
		reason     string
		usual, now [2]uint64 // forwarded and dropped
		isJump     bool
	}{
		"a new filter":             {"filtered", [2]uint64{1e6, 0}, [2]uint64{9e5, 1e5}, true},
		"a few pings":              {"no_binding", [2]uint64{20, 0}, [2]uint64{0, 10}, true},
		"a rule is gone":           {"not_for_relay", [2]uint64{1e6, 50}, [2]uint64{9e5, 1e5}, true},
		"worse in a flood":         {"excluded_port", [2]uint64{1e6, 1e6}, [2]uint64{1e5, 19e5}, true},
		"a steady flood":           {"excluded_port", [2]uint64{1e6, 1e6}, [2]uint64{1e6, 11e5}, false},
		"all traffic doubles":      {"spoofed_source", [2]uint64{1e6, 1e5}, [2]uint64{2e6, 2e5}, false},
		"noise on an idle link":    {"not_for_relay", [2]uint64{0, 0}, [2]uint64{0, 40}, false},
		"a few among many":         {"filtered", [2]uint64{1e6, 0}, [2]uint64{1e6, 1000}, false},
		"somebody is blocked then": {"blocked", [2]uint64{1e6, 0}, [2]uint64{5e5, 5e5}, false},
	} {
		earlier := api.Status{Healthy: true}
		before := after(earlier, c.usual[0], c.reason, c.usual[1])
		w := newWatch(earlier, before, before, 10*time.Second)
		passed, err := w.look(after(before, c.now[0], c.reason, c.now[1]))
		if passed == c.isJump || (err != nil) != c.isJump {
			t.Errorf("%s: %v, %v", name, passed, err)
		}
	}
}

func TestARelayThatBecomesUnhealthyFails(t *testing.T) {
	healthy := api.Status{Healthy: true}
	w := newWatch(healthy, healthy, healthy, time.Minute)
	_, err := w.look(api.Status{UptimeSeconds: 2, Problems: []string{"stuck"}})
	if !strings.Contains(fmt.Sprint(err), "stuck") {
		t.Error(err)
	}
}

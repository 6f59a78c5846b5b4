package rollout

import (
	"fmt"
	"strings"
	"testing"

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

		{phase: api.Preparing, answers: []answer{moving}, how: api.Apply{How: api.How{Force: true}},
			want: "watching  a"},
		{phase: api.Preparing, answers: []answer{moving}, how: api.Apply{How: api.How{DryRun: true}}, want: "tried"},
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

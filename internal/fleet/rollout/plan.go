// Package rollout changes the config that a fleet shares. There is no leader. One key, the plan, says how far a
// change has come; each relay writes its answer to that; and whichever relay first sees that the answers allow
// the next phase writes it, unless the plan has changed meanwhile. So a rollout goes on whoever dies.
//
//	config/plan      the config that holds, and any rollout
//	answer/ID        a relay's part in the rollout; it ends when the relay goes silent
//	history/NUMBER   the last rollouts that changed any relay
package rollout

import (
	"cmp"
	"fmt"
	"slices"

	"softwired/internal/api"
	"softwired/internal/fleet/members"
)

const planKey = "plan"

// A plan is the value of that key.
type plan struct {
	Current record   `json:"current"` // its ID is empty until there is one
	Rollout *record  `json:"rollout"`
	Ended   []record `json:"ended"` // the last few, for the commands that wait for them
	Count   int      `json:"count"` // of the entries that the history has had
}

// A record is a rollout, and its config.
type record struct {
	api.Rollout
	Blob      string   `json:"blob"`
	Digest    string   `json:"digest"`
	Ancestors []string `json:"ancestors"` // the IDs of the last configs before it

	// These name instances of relays.
	Starter string `json:"starter"`
	First   string `json:"first"` // the canary
}

// isFor reports whether an instance should be running the rollout's config by now.
func (r *record) isFor(instance string) bool {
	return r.Phase == api.Spreading || r.Phase == api.Watching && r.First == instance
}

// An answer is what one relay has made of a rollout.
type answer struct {
	Rollout  string       `json:"rollout"` // its ID, once the relay has prepared it
	Instance string       `json:"instance"`
	Refusal  string       `json:"refusal"`
	Passed   bool         `json:"passed"` // it has taken the config, and been watched
	Effect   api.Reloaded `json:"effect"`
	Traffic  float64      `json:"traffic"` // frames a second

	Trends map[string]trend `json:"trends,omitempty"` // by domain, at a relay that has not taken the config yet
}

// A voter is a live relay that shares the config, and its answer so far.
type voter struct {
	members.Member
	answer answer
}

func (r record) end(phase api.Phase, format string, args ...any) record {
	r.Phase = phase
	r.Reason = fmt.Sprintf(format, args...)
	return r
}

// fail ends a rollout, in the way that fits how far it has come.
func (r record) fail(format string, args ...any) record {
	if r.Phase == api.Uploading || r.Phase == api.Preparing {
		return r.end(api.Refused, format, args...)
	}
	return r.end(api.RolledBack, format, args...)
}

// next returns the rollout as the answers leave it. If it is overdue, those who have not answered end it.
func (r record) next(voters []voter, isOverdue bool) record {
	if len(voters) == 0 {
		return r.fail("no relay that has shared_config is running")
	}
	if at := slices.IndexFunc(voters, func(v voter) bool { return v.answer.Refusal != "" }); at >= 0 {
		if r.Phase == api.Preparing {
			r.Describe(&voters[at].answer.Effect)
		}
		return r.fail("%s: %s", voters[at].Name, voters[at].answer.Refusal)
	}
	isCanary := func(v voter) bool { return v.Instance == r.First }
	if r.Phase == api.Watching && !slices.ContainsFunc(voters, isCanary) {
		return r.fail("%s stopped or went silent while it was watched", r.Canary)
	}
	awaited := slices.IndexFunc(voters, func(v voter) bool {
		return v.answer.Rollout == "" || r.isFor(v.Instance) && !v.answer.Passed
	})
	switch {
	case awaited >= 0 && isOverdue:
		return r.fail("%s did not answer; see its log", voters[awaited].Name)
	case awaited >= 0:
	case r.Phase == api.Preparing:
		return r.prepared(voters)
	case r.Phase == api.Watching:
		r.Phase = api.Spreading
	default:
		r.Phase = api.Applied
	}
	return r
}

// prepared returns what follows once every relay would take the config.
func (r record) prepared(voters []voter) record {
	// The busiest relay that serves is watched, since one without traffic would show nothing.
	canary := voters[0]
	worst := voters[0]
	for _, v := range voters {
		if v.weight() > canary.weight() {
			canary = v
		}
		if v.answer.isWorseThan(&worst.answer) || worst.Digest == "" {
			worst = v
		}
	}
	r.Describe(&worst.answer.Effect)
	if r.DryRun {
		r.Replayed = replayedBy(voters)
		r.Phase = api.Tried
		return r
	}
	r.Phase = api.Watching
	r.Canary = canary.Name
	r.First = canary.Instance
	return r
}

func (a *answer) isWorseThan(other *answer) bool {
	own, theirs := api.Sum(a.Effect.Affected), api.Sum(other.Effect.Affected)
	return cmp.Or(len(a.Effect.Objections)-len(other.Effect.Objections), cmp.Compare(own.Count(), theirs.Count())) > 0
}

func replayedBy(voters []voter) *api.Replayed {
	sum := &api.Replayed{Dropped: map[string]int{}}
	for _, v := range voters {
		sum.Add(cmp.Or(v.answer.Effect.Replayed, &api.Replayed{}))
	}
	return sum
}

func (v *voter) weight() float64 {
	if !v.Healthy || v.Drained {
		return -1
	}
	return v.answer.Traffic
}

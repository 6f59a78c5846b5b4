package mgmt

import (
	"bytes"
	"io"
	"math"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
)

var errNoFleet = api.Errorf(api.Invalid, "this relay is in no fleet; add [cluster] to its config")

// inFleet has a handler called only if there is a fleet.
func inFleet[T any](handle func(*request) (T, error)) func(*request) (T, error) {
	return func(r *request) (answer T, err error) {
		if r.fleet == nil {
			return answer, errNoFleet
		}
		return handle(r)
	}
}

func fleetStatus(r *request) (api.Fleet, error)      { return r.fleet.Status(r.ctx) }
func forget(r *request) (api.Fleet, error)           { return r.fleet.Forget(r.ctx, r.Get("name")) }
func fleetHistory(r *request) ([]api.Rollout, error) { return r.fleet.Rollouts.History(r.ctx) }

func sharedConfig(r *request) (*struct{}, error) {
	revision := r.number("revision", 0, 1, math.MaxInt32)
	if r.err != nil {
		return nil, r.err
	}
	shared, err := r.fleet.Rollouts.Config(r.ctx, revision)
	if err != nil {
		return nil, err
	}
	r.w.patience = time.Minute
	_, err = r.w.Write(shared.JSON)
	return nil, err
}

func (r *request) how(usualWatch int) api.Apply {
	return api.Apply{
		DryRun: r.flag("dry_run"), Force: r.flag("force"), By: r.client(),
		WatchSeconds: float64(r.number("watch", usualWatch, 0, 3600)),
	}
}

func apply(r *request) (outcome api.Rollout, err error) {
	how := r.how(30)
	if r.err != nil {
		return outcome, r.err
	}
	text, err := io.ReadAll(r)
	var shared *config.Shared
	if err == nil {
		r.relay.Heap.Job(func() { shared, err = readShared(text) })
	}
	if err != nil {
		return outcome, badBody(api.ConfigRefused, err)
	}
	err = r.fleet.Rollouts.Apply(r.ctx, shared, how, r.phases(&outcome))
	return outcome, err
}

// readShared takes TOML too, but the command sends JSON, which makes far less garbage in a relay.
func readShared(text []byte) (*config.Shared, error) {
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return config.DecodeShared(text)
	}
	shared, _, err := config.ParseShared("the request", string(text))
	return shared, err
}

func rollback(r *request) (outcome api.Rollout, err error) {
	how := r.how(0)
	how.Force = true // whom a change moved, the way back must move again
	revision := r.number("revision", 0, 1, math.MaxInt32)
	if r.err != nil {
		return outcome, r.err
	}
	err = r.fleet.Rollouts.Rollback(r.ctx, revision, how, r.phases(&outcome))
	return outcome, err
}

// phases returns what sends a line for each phase of a rollout that is under way, and keeps its outcome.
func (r *request) phases(outcome *api.Rollout) func(api.Rollout) {
	return func(next api.Rollout) {
		r.w.Header().Set("Content-Type", "application/x-ndjson")
		*outcome = next
		if !next.Phase.IsOver() {
			_ = r.w.line(next) // if the client has gone, the rollout goes on
		}
	}
}

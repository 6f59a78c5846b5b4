package mgmt

import (
	"bytes"
	"context"
	"io"
	"math"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
)

var errNoFleet = api.Errorf(api.Invalid,
	"this relay is in no fleet; add [cluster] to its config, or edit that and reload")

// inFleet has a handler called only if there is a fleet.
func inFleet[T any](handle func(*request) (T, error)) func(*request) (T, error) {
	return func(r *request) (answer T, err error) {
		if r.fleet == nil {
			return answer, errNoFleet
		}
		return handle(r)
	}
}

func fleetStatus(r *request) (api.Fleet, error) { return r.fleet.Status(r.ctx) }
func forget(r *request) (api.Fleet, error)      { return r.fleet.Forget(r.ctx, r.Get("name")) }

// revisions are the configs of a fleet, or of a relay that is a fleet of one.
type revisions interface {
	History(ctx context.Context) (api.History, error)
	Config(ctx context.Context, revision int) ([]byte, error)
	Rollback(ctx context.Context, revision int, how api.Apply, see func(api.Rollout)) error
}

// revisions returns the relay's own, unless it has a fleet with a shared config.
func (r *request) revisions() revisions {
	if r.fleet == nil {
		return r.relay.Changes
	}
	if revision, _ := r.fleet.Rollouts.Plan(); revision == 0 && !r.relay.State().Config.SharesConfig {
		return r.relay.Changes
	}
	return r.fleet.Rollouts
}

func fleetHistory(r *request) (api.History, error) { return r.revisions().History(r.ctx) }

func sharedConfig(r *request) (*struct{}, error) {
	revision := r.number("revision", 0, 1, math.MaxInt32)
	if r.err != nil {
		return nil, r.err
	}
	encoded, err := r.revisions().Config(r.ctx, revision)
	if err != nil {
		return nil, err
	}
	r.w.patience = time.Minute
	_, err = r.w.Write(encoded)
	return nil, err
}

func (r *request) howToApply(usualWatch int) api.Apply {
	watch := r.number("watch", usualWatch, 0, 3600)
	return api.Apply{How: r.how(), WatchSeconds: float64(watch), Unended: r.flag("unended")}
}

func apply(r *request) (outcome api.Rollout, err error) {
	how := r.howToApply(30)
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
	how.Unended = how.Unended || !isJSON(text) && config.IsUnended(string(text[max(len(text)-1, 0):]))
	err = r.fleet.Rollouts.Apply(r.ctx, shared, how, r.phases(&outcome))
	return outcome, err
}

func isJSON(text []byte) bool { return bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) }

// readShared takes TOML too, but the command sends JSON, which makes far less garbage in a relay.
func readShared(text []byte) (*config.Shared, error) {
	if isJSON(text) {
		return config.ParseSharedJSON("the request", text)
	}
	shared, _, err := config.ParseShared("the request", string(text))
	return shared, err
}

func rollback(r *request) (outcome api.Rollout, err error) {
	how := r.howToApply(0)
	revision := r.number("revision", 0, 1, math.MaxInt32)
	if r.err != nil {
		return outcome, r.err
	}
	err = r.revisions().Rollback(r.ctx, revision, how, r.phases(&outcome))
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

package mgmt

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"time"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/internal/config"
)

const (
	applyRoute = "/v1/fleet/apply"
	maxConfig  = 64 << 20
)

// A Fleet is the relays that share a cluster.
type Fleet interface {
	Status(ctx context.Context) (api.Fleet, error)
	Forget(ctx context.Context, name string) (api.Fleet, error)
	History(ctx context.Context) ([]api.Rollout, error)
	Config(ctx context.Context, revision int) (*config.Shared, error)
	Apply(ctx context.Context, shared *config.Shared, how api.Apply, see func(api.Rollout)) error
	Rollback(ctx context.Context, revision int, how api.Apply, see func(api.Rollout)) error
	PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error)
	Top(ctx context.Context, period time.Duration, count int) (api.Top, error)
	Trace(ctx context.Context, t api.Trace, started func(leftOut []string), see func(describe.Event) error) error
}

// A fleetRequest is one whose parameters are known to be the route's.
type fleetRequest struct {
	*http.Request
	*query
	fleet Fleet
	relay Relay
}

func fleetRoutes(relay Relay) routes {
	with := func(answer func(*response, fleetRequest) (any, error), parameters ...string) handler {
		return func(w *response, r *http.Request) (any, error) {
			q := newQuery(r, parameters...)
			if q.err != nil {
				return nil, q.err
			}
			fleet, err := relay.Fleet()
			if err != nil {
				return nil, err
			}
			return answer(w, fleetRequest{r, q, fleet, relay})
		}
	}
	status := func(_ *response, r fleetRequest) (any, error) { return r.fleet.Status(r.Context()) }
	forget := func(_ *response, r fleetRequest) (any, error) { return r.fleet.Forget(r.Context(), r.Get("name")) }
	history := func(_ *response, r fleetRequest) (any, error) { return r.fleet.History(r.Context()) }
	return routes{
		"/v1/fleet":          {"GET": with(status), "DELETE": with(forget, "name")},
		"/v1/fleet/history":  {"GET": with(history)},
		"/v1/fleet/config":   {"GET": with(sharedConfig, "revision")},
		applyRoute:           {"POST": with(apply, "dry_run", "force", "watch")},
		"/v1/fleet/rollback": {"POST": with(rollback, "revision", "dry_run", "watch")},
	}
}

func sharedConfig(w *response, r fleetRequest) (any, error) {
	revision := r.number("revision", 0, 1, math.MaxInt32)
	if r.err != nil {
		return nil, r.err
	}
	shared, err := r.fleet.Config(r.Context(), revision)
	if err != nil {
		return nil, err
	}
	w.patience = time.Minute
	_, err = w.Write(shared.JSON)
	return nil, err
}

func (r fleetRequest) how(usualWatch int) api.Apply {
	return api.Apply{
		DryRun: r.flag("dry_run"), Force: r.flag("force"), By: clientOf(r.Request),
		WatchSeconds: float64(r.number("watch", usualWatch, 0, 3600)),
	}
}

func apply(w *response, r fleetRequest) (any, error) {
	how := r.how(30)
	if r.err != nil {
		return nil, r.err
	}
	text, err := io.ReadAll(deadlineReader{http.MaxBytesReader(w.ResponseWriter, r.Body, maxConfig), w.control})
	if errors.As(err, new(*http.MaxBytesError)) {
		return nil, tooLarge(r.Request)
	}
	_ = w.control.SetReadDeadline(time.Time{})
	var shared *config.Shared
	if err == nil {
		r.relay.Job(func() { shared, err = readShared(text) })
	}
	if err != nil {
		return nil, api.Errorf(api.ConfigRefused, "%v", err)
	}
	return stream(w, func(see func(api.Rollout)) error { return r.fleet.Apply(r.Context(), shared, how, see) })
}

// readShared takes TOML too, but the command sends JSON, which makes far less garbage in a relay.
func readShared(text []byte) (*config.Shared, error) {
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return config.DecodeShared(text)
	}
	shared, _, err := config.ParseShared("the request", string(text))
	return shared, err
}

func rollback(w *response, r fleetRequest) (any, error) {
	how := r.how(0)
	how.Force = true // whom a change moved, the way back must move again
	revision := r.number("revision", 0, 1, math.MaxInt32)
	if r.err != nil {
		return nil, r.err
	}
	return stream(w, func(see func(api.Rollout)) error { return r.fleet.Rollback(r.Context(), revision, how, see) })
}

// stream sends a line for each phase of a rollout that is under way, and returns its outcome.
func stream(w *response, roll func(see func(api.Rollout)) error) (outcome any, err error) {
	err = roll(func(r api.Rollout) {
		w.Header().Set("Content-Type", "application/x-ndjson")
		if r.Phase.IsOver() {
			outcome = r
		} else if w.encode(r) == nil {
			_ = w.flush() // if the client has gone, the rollout goes on
		}
	})
	return outcome, err
}

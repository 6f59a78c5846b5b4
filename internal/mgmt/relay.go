package mgmt

import (
	"net/http"

	"softwired/internal/api"
	"softwired/internal/control/change"
)

const (
	day  = 24 * 3600 // seconds
	year = 365 * day
)

func health(r *request) (api.Health, error) {
	h := r.relay.Monitor.Health()
	if !h.Healthy || h.Draining {
		r.w.WriteHeader(http.StatusServiceUnavailable)
	}
	return h, nil
}

func status(r *request) (api.Status, error)    { return r.relay.Monitor.Status(), nil }
func domains(r *request) (api.Mappings, error) { return r.relay.Monitor.Mappings(), nil }
func floods(r *request) ([]api.Flood, error)   { return r.relay.Monitor.Floods(), nil }
func confirm(r *request) (api.Reloaded, error) { return r.relay.Changes.Confirm() }

func recentLog(r *request) ([]string, error) { return r.relay.Log.Recent(), nil }

// how returns how a change is to be made.
func (r *request) how() api.How {
	return api.How{DryRun: r.flag("dry_run"), Force: r.flag("force"), By: r.client()}
}

// reload makes a dry run of a GET.
func reload(r *request) (api.Reloaded, error) {
	how := r.how()
	how.DryRun = r.http.Method != http.MethodPost
	within := r.seconds("confirm_within", 0, day)
	if r.err != nil {
		return api.Reloaded{}, r.err
	}
	return r.relay.Changes.Reload(how, within)
}

func drain(r *request) (api.Health, error) {
	hold := r.flag("hold")
	how := r.how()
	if r.err != nil {
		return api.Health{}, r.err
	}
	var handOver change.HandOver
	if r.fleet != nil {
		handOver = func() (func(), string) { return r.fleet.HandOver(r.ctx, how.DryRun) }
	}
	err := r.relay.Changes.StartDrain(hold, how, handOver)
	return r.relay.Monitor.Health(), err
}

func undrain(r *request) (api.Health, error) {
	r.relay.Drain.End()
	return r.relay.Monitor.Health(), nil
}

package mgmt

import (
	"net/http"

	"softwired/internal/api"
)

const (
	day  = 24 * 3600 // seconds
	year = 365 * day
)

func serveMetrics(r *request) (*string, error) {
	r.metrics.ServeHTTP(r.w, r.http)
	return nil, nil
}

func health(r *request) (api.Health, error) {
	h := r.relay.Monitor.Health()
	if !h.Healthy || h.Draining {
		r.w.WriteHeader(http.StatusServiceUnavailable)
	}
	return h, nil
}

func status(r *request) (api.Status, error)      { return r.relay.Monitor.Status(), nil }
func domains(r *request) (api.Mappings, error)   { return r.relay.Monitor.Mappings(), nil }
func floods(r *request) ([]api.Flood, error)     { return r.relay.Monitor.Floods(), nil }
func tryReload(r *request) (api.Reloaded, error) { return r.relay.Changes.TryReload() }
func confirm(r *request) (api.Reloaded, error)   { return r.relay.Changes.Confirm() }

func reload(r *request) (api.Reloaded, error) {
	within := r.seconds("confirm_within", 0, day)
	if r.err != nil {
		return api.Reloaded{}, r.err
	}
	return r.relay.Changes.Reload(within)
}

func drain(r *request) (api.Health, error) {
	hold := r.flag("hold")
	if r.err != nil {
		return api.Health{}, r.err
	}
	err := r.relay.Drain.Start(hold)
	return r.relay.Monitor.Health(), err
}

func undrain(r *request) (api.Health, error) {
	r.relay.Drain.End()
	return r.relay.Monitor.Health(), nil
}

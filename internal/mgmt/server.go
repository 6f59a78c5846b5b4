// Package mgmt carries the management API as HTTP and JSON on a Unix socket, from both ends.
// docs/openapi.yaml describes it.
package mgmt

import (
	"context"
	"encoding/json"
	"io"
	"log"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/rules"
)

const (
	maxBody     = 64 << 10
	importRoute = "/v1/bindings/import"
	// clientTimeout is how long a client may take to send a request, or to take the next part of an answer.
	clientTimeout = 10 * time.Second
)

// A Relay is what the API manages.
type Relay interface {
	Status() api.Status
	Health() api.Health
	Mappings() api.Mappings
	Reload(confirmWithin time.Duration) (api.Reloaded, error)
	TryReload() (api.Reloaded, error)
	Confirm() (api.Reloaded, error)
	Drain(hold bool) (api.Health, error)
	Undrain() (api.Health, error)
	Blocks() []api.Block
	Block(ctx context.Context, r api.BlockRequest) (api.Block, error)
	Unblock(ctx context.Context, r api.BlockRequest) (api.Block, error)
	Limits() []api.Limit
	Limit(ctx context.Context, r api.LimitRequest) ([]api.Limit, error)
	Floods() []api.Flood
	PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error)
	// Fleet returns the relay's, or an error if it has no cluster.
	Fleet() (Fleet, error)
	Top(ctx context.Context, period time.Duration, count int) (api.Top, error)
	// ReadTable calls f with the table that is in use. That table may be read only until f returns.
	ReadTable(f func(*rules.Table))
	// Job runs f, which takes much memory, and tidies up after it.
	Job(f func())
	// Trace calls started once frames are being watched, and then see for each, until ctx ends.
	Trace(ctx context.Context, t api.Trace, started func(), see func(describe.Event) error) error
}

// A handler returns what to answer with as JSON, or nil if it has answered.
type handler func(*response, *http.Request) (any, error)

// routes holds the handlers by path and method.
type routes map[string]map[string]handler

func readOnlyRoutes(relay Relay) routes {
	metrics := metricsHandler(relay)
	return routes{
		"/metrics": {"GET": func(w *response, r *http.Request) (any, error) {
			metrics.ServeHTTP(w, r)
			return nil, nil
		}},
		"/healthz": {"GET": func(w *response, _ *http.Request) (any, error) {
			health := relay.Health()
			if !health.Healthy || health.Draining {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			return health, nil
		}},
	}
}

func allRoutes(relay Relay, all Bindings) routes {
	b := bindingHandlers{Bindings: all, relay: relay, importing: make(chan struct{}, maxImports)}
	served := routes{
		"/v1/status":          {"GET": func(*response, *http.Request) (any, error) { return relay.Status(), nil }},
		"/v1/domains":         {"GET": func(*response, *http.Request) (any, error) { return relay.Mappings(), nil }},
		"/v1/trace":           {"GET": traceHandler(relay)},
		"/v1/bindings":        {"GET": b.list, "POST": b.add, "DELETE": b.remove},
		importRoute:           {"POST": b.importInTurn},
		"/v1/bindings/reseed": {"POST": b.reseed},
		"/v1/lookup":          {"GET": b.lookup},
	}
	maps.Copy(served, readOnlyRoutes(relay))
	maps.Copy(served, controlRoutes(relay))
	maps.Copy(served, subscriberRoutes(relay))
	maps.Copy(served, fleetRoutes(relay))
	return served
}

// NewServer returns a server of the whole API, for the socket.
func NewServer(relay Relay, all Bindings) *http.Server { return allRoutes(relay, all).server() }

// NewReadOnlyServer returns a server of metrics and health alone, for the network.
func NewReadOnlyServer(relay Relay) *http.Server {
	server := readOnlyRoutes(relay).server()
	server.ConnState = MakeRoom(true)
	return server
}

func (all routes) server() *http.Server {
	return &http.Server{
		Handler: all, ReadTimeout: clientTimeout, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
		ConnState: MakeRoom(false),
		ErrorLog:  log.New(io.Discard, "", 0), // a bad client must not be able to fill the log
	}
}

func (all routes) ServeHTTP(raw http.ResponseWriter, r *http.Request) {
	w := &response{ResponseWriter: raw, control: http.NewResponseController(raw), patience: clientTimeout}
	w.Header().Set("Content-Type", "application/json")
	value, err := all.dispatch(w, r)
	if err != nil {
		value = (api.Error{Message: err.Error()})
		if !w.begun {
			w.WriteHeader(statusOf[api.KindOf(err)])
		}
	}
	if audit, isAudited := r.Context().Value(auditKey{}).(func(any)); isAudited {
		audit(value)
	}
	if value != nil {
		_ = w.encode(value) // it fails only if the client has gone
	}
}

func (all routes) dispatch(w *response, r *http.Request) (any, error) {
	methods := all[r.URL.Path]
	if methods == nil {
		return nil, api.Errorf(api.NotFound, "there is no route %.80q here; use one of %s", r.URL.Path, names(all))
	}
	if methods[r.Method] == nil {
		w.Header().Set("Allow", names(methods))
		return nil, api.Errorf(api.WrongMethod, "%s does not take %.20q; use %s", r.URL.Path, r.Method, names(methods))
	}
	if r.ContentLength > LargestBody(r.URL.Path) {
		return nil, tooLarge(r)
	}
	return methods[r.Method](w, r)
}

// LargestBody returns how many bytes a request for a route may send.
func LargestBody(path string) int64 {
	switch path {
	case importRoute:
		return maxImport
	case limitsRoute:
		return maxSubscriberList
	case applyRoute:
		return maxConfig
	}
	return maxBody
}

func tooLarge(r *http.Request) error {
	return api.Errorf(api.TooLarge, "the request is larger than %d KiB; send less", LargestBody(r.URL.Path)>>10)
}

// Refuse answers with an error.
func Refuse(w http.ResponseWriter, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(statusOf[api.KindOf(err)])
	_ = json.NewEncoder(w).Encode(api.Error{Message: err.Error()}) // it fails only if the client has gone
}

func names[V any](m map[string]V) string { return strings.Join(slices.Sorted(maps.Keys(m)), ", ") }

// A response gives the client a fresh time limit for each write, so that a long answer may take
// long and a client that stops reading is dropped.
type response struct {
	http.ResponseWriter
	control  *http.ResponseController
	patience time.Duration
	begun    bool
}

func (w *response) Write(b []byte) (int, error) {
	w.begun = true
	_ = w.control.SetWriteDeadline(time.Now().Add(w.patience))
	return w.ResponseWriter.Write(b)
}

func (w *response) flush() error {
	w.begun = true
	_ = w.control.SetWriteDeadline(time.Now().Add(w.patience))
	return w.control.Flush()
}

func (w *response) encode(value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

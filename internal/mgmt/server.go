// Package mgmt carries the management API as HTTP and JSON on a Unix socket, from both ends.
// docs/openapi.yaml describes it.
package mgmt

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/fleet"
)

const (
	// clientTimeout is how long a client may take to send a request, or to take the next part of an answer.
	clientTimeout = 10 * time.Second
	// maxImports bounds the memory of imports, each of which is read whole. More than one may run, so that
	// a slow client does not hold up the others.
	maxImports = 4
)

// A server answers for one relay.
type server struct {
	relay     *control.Relay
	fleet     *fleet.Agent  // nil without a cluster
	scraping  chan struct{} // has a value for each scrape that is under way
	importing chan struct{} // has a value for each import that is under way
	isRemote  bool          // the requests come from the network
}

func newServer(relay *control.Relay, agent *fleet.Agent) *server {
	return &server{
		relay:     relay,
		fleet:     agent,
		scraping:  make(chan struct{}, maxScrapes),
		importing: make(chan struct{}, maxImports),
	}
}

// NewServer returns a server of the whole API, for the socket. The agent is nil without a cluster.
func NewServer(relay *control.Relay, agent *fleet.Agent) *http.Server {
	return newServer(relay, agent).serve(routes)
}

// NewReadOnlyServer returns a server of metrics and health alone, for the network.
func NewReadOnlyServer(relay *control.Relay) *http.Server {
	open := slices.DeleteFunc(slices.Clone(routes), func(r route) bool { return r.role != anybody })
	server := newServer(relay, nil).serve(open)
	server.ConnState = MakeRoom(true)
	return server
}

// NewCEServer returns a server of a CE's status.
func NewCEServer(status func() api.CEStatus) *http.Server {
	handle := func(*request) (api.CEStatus, error) { return status(), nil }
	return (&server{}).serve([]route{on("GET /v1/status", Reader, handle)})
}

// NewGatewayServer returns a server of the whole API, for the one connection of HTTP/2 on which the gateway passes
// requests on. Before it answers one that only an admin may make, it logs who asked for what, and the answer.
func NewGatewayServer(relay *control.Relay, agent *fleet.Agent) *http.Server {
	s := newServer(relay, agent)
	s.isRemote = true
	server := s.serve(routes)
	server.Protocols = &http.Protocols{}
	server.Protocols.SetUnencryptedHTTP2(true)
	// An import that waits its turn reads nothing, and must not use up the room that other requests need.
	server.HTTP2 = &http.HTTP2Config{
		MaxConcurrentStreams:          2 * maxConnections,
		MaxReceiveBufferPerStream:     64 << 10,
		MaxReceiveBufferPerConnection: 3 << 20,
	}
	server.IdleTimeout = -1
	server.ConnState = nil
	return server
}

func (s *server) serve(served []route) *http.Server {
	return &http.Server{
		Handler: s.newMux(served), ReadTimeout: clientTimeout, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
		ConnState: MakeRoom(false),
		ErrorLog:  log.New(io.Discard, "", 0), // a bad client must not be able to fill the log
	}
}

// newMux also has patterns for a wrong method and a wrong path, since the library's own refusals are not JSON.
func (s *server) newMux(served []route) *http.ServeMux {
	mux := http.NewServeMux()
	methods := map[string][]string{}
	for _, known := range served {
		mux.HandleFunc(known.pattern, func(w http.ResponseWriter, r *http.Request) { s.answer(w, r, &known) })
		method, path, _ := strings.Cut(known.pattern, " ")
		methods[path] = append(methods[path], method)
	}
	for path := range methods {
		allowed := strings.Join(slices.Sorted(slices.Values(methods[path])), ", ")
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", allowed)
			Refuse(w, api.Errorf(api.WrongMethod, "%s does not take %.20q; use %s", path, r.Method, allowed))
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		Refuse(w, api.Errorf(api.NotFound, "there is no route %.80q here; use one of %s",
			r.URL.Path, strings.Join(slices.Sorted(maps.Keys(methods)), ", ")))
	})
	return mux
}

func (s *server) answer(raw http.ResponseWriter, r *http.Request, to *route) {
	w := &response{ResponseWriter: raw, control: http.NewResponseController(raw), patience: clientTimeout}
	w.Header().Set("Content-Type", "application/json")
	req := newRequest(s, w, r, to)
	var value any
	err := req.err
	if err == nil && to.isPersonal {
		req.auditQuestion(req.Values)
		req.secureAudit()
	}
	if err == nil {
		value, err = to.handle(req)
	}
	if err != nil && w.begun && w.Header().Get("Content-Type") == "text/csv" {
		panic(http.ErrAbortHandler) // rows have no end of their own, so a client must see that the answer has none
	}
	if err != nil {
		value = api.Error{Message: err.Error()}
		if !w.begun {
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(int(api.KindOf(err)))
		}
	}
	if s.isRemote && to.role == Admin {
		text, _ := json.Marshal(value)
		s.relay.Log.Audit.Info("remote request", zap.String("client", req.client()), zap.String("method", r.Method),
			zap.String("route", fmt.Sprintf("%.1000s", r.URL.RequestURI())),
			zap.String("answer", fmt.Sprintf("%.500s", text)))
		req.secureAudit()
	}
	if value != nil {
		_ = w.encode(value) // it fails only if the client has gone
	}
}

// Refuse answers with an error.
func Refuse(w http.ResponseWriter, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(int(api.KindOf(err)))
	_ = json.NewEncoder(w).Encode(api.Error{Message: err.Error()}) // it fails only if the client has gone
}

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

// line sends the next line of a stream.
func (w *response) line(value any) error {
	w.Header().Set("Content-Type", "application/x-ndjson")
	if value != nil {
		if err := w.encode(value); err != nil {
			return err
		}
	}
	return w.flush()
}

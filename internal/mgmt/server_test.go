package mgmt

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
)

type fake struct {
	Relay
	status api.Status
	health api.Health
	traced api.Trace
}

func (f *fake) Status() api.Status { return f.status }
func (f *fake) Health() api.Health { return f.health }
func (f *fake) Reload(time.Duration) (api.Reloaded, error) {
	return api.Reloaded{}, api.Errorf(api.ConfigRefused, "line 3")
}
func (f *fake) TryReload() (api.Reloaded, error) { return f.Reload(0) }
func (f *fake) Confirm() (api.Reloaded, error)   { return f.Reload(0) }
func (f *fake) Undrain() (api.Health, error)     { return f.health, nil }
func (f *fake) Mappings() api.Mappings           { return api.Mappings{} }
func (f *fake) Limits() []api.Limit              { return nil }
func (f *fake) Floods() []api.Flood              { return nil }
func (f *fake) Blocks() []api.Block              { return nil }
func (f *fake) Job(job func())                   { job() }
func (f *fake) Drain(bool) (api.Health, error) {
	f.health.Draining = true
	return f.health, nil
}

func (f *fake) Trace(_ context.Context, t api.Trace, started func(), see func(describe.Event) error) error {
	f.traced = t
	started()
	return errors.Join(see(describe.Event{Verdict: "held"}), errors.New("cut short"))
}

func request(server *http.Server, line, body string) *httptest.ResponseRecorder {
	method, target, _ := strings.Cut(line, " ")
	answer := httptest.NewRecorder()
	server.Handler.ServeHTTP(answer, httptest.NewRequest(method, target, strings.NewReader(body)))
	return answer
}

func TestRefusalsAreJSON(t *testing.T) {
	for _, c := range []struct {
		line, body string
		code       int
		want       string
	}{
		{"GET /v2/status", "", 404, "use one of /healthz"},
		{"PUT /v1/reload", "", 405, "use GET, POST"},
		{"POST /v1/reload", "", 422, "line 3"},
		{"POST /v1/reload", strings.Repeat("x", maxBody+1), 413, "larger than 64 KiB"},
		{"GET /v1/trace?count=0", "", 400, "use 1 to 10000"},
		{"GET /v1/trace?address=192.0.2", "", 400, "write an address or a prefix"},
		{"GET /v1/trace?verdict=spoofed", "", 400, "spoofed_source"},
		{"GET /v1/trace?verdict=tx_full", "", 400, "trace held or forwarded"},
	} {
		var refusal api.Error
		answer := request(NewServer(&fake{}, nil), c.line, c.body)
		err := json.Unmarshal(answer.Body.Bytes(), &refusal)
		if err != nil || answer.Code != c.code || !strings.Contains(refusal.Message, c.want) {
			t.Errorf("%s: %d %s, want %d %s", c.line, answer.Code, answer.Body, c.code, c.want)
		}
	}
}

func TestAStreamEndsWithItsError(t *testing.T) {
	relay := &fake{}
	answer := request(NewServer(relay, nil), "GET /v1/trace?address=192.0.2.7&port=80&count=3", "")
	lines := strings.Split(answer.Body.String(), "\n")
	if got := relay.traced; answer.Code != 200 || lines[1] != `{"error":"cut short"}` ||
		got.Prefix.String() != "192.0.2.7/32" || got.Port != 80 || got.Count != 3 {
		t.Errorf("%+v gave %d %q", got, answer.Code, lines)
	}
}

func TestTheNetworkGetsOnlyMetricsAndHealth(t *testing.T) {
	relay := &fake{health: api.Health{Healthy: true}}
	for path, methods := range allRoutes(relay, nil) {
		for method := range methods {
			code := request(NewReadOnlyServer(relay), method+" "+path, "").Code
			if (code == 200) != (path == "/metrics" || path == "/healthz") {
				t.Errorf("%s %s: %d", method, path, code)
			}
		}
	}
	request(NewServer(relay, nil), "POST /v1/drain", "")
	if code := request(NewReadOnlyServer(relay), "GET /healthz", "").Code; code != 503 {
		t.Errorf("a draining relay answers %d", code)
	}
}

func TestANameCannotBreakOutOfALabel(t *testing.T) {
	relay := &fake{status: api.Status{Domains: []api.Domain{{Name: "a\"} 1\nevil{b=\"\\", Mode: "map-t", Rules: 7}}}}
	text := request(NewServer(relay, nil), "GET /metrics", "").Body.String()
	if strings.Contains(text, "\nevil") ||
		!strings.Contains(text, `softwired_domain_rules{domain="a\"} 1\nevil{b=\"\\",mode="map-t"} 7`) {
		t.Error(text)
	}
}

// A new route must be put in one of these lists by whoever adds it.
func TestEveryRouteIsKnownToBeForReadersOrNot(t *testing.T) {
	forReaders := []string{
		"GET /healthz", "GET /metrics", "GET /v1/status", "GET /v1/reload", "GET /v1/blocks", "GET /v1/top",
		"GET /v1/bindings", "GET /v1/lookup", "GET /v1/fleet", "GET /v1/fleet/config", "GET /v1/fleet/history",
		"GET /v1/limits", "GET /v1/floods", "GET /v1/top/ports", "GET /v1/domains",
	}
	forAdmins := []string{
		"GET /v1/trace", "POST /v1/reload", "POST /v1/reload/confirm", "POST /v1/drain", "DELETE /v1/drain",
		"POST /v1/blocks", "DELETE /v1/blocks", "POST /v1/bindings", "DELETE /v1/bindings", "POST /v1/bindings/import",
		"POST /v1/bindings/reseed", "DELETE /v1/fleet", "POST /v1/fleet/apply", "POST /v1/fleet/rollback",
		"POST /v1/limits", "DELETE /v1/limits",
	}
	for path, methods := range allRoutes(&fake{}, nil) {
		for _, method := range []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"} {
			name := method + " " + path
			if ReadersMay(httptest.NewRequest(method, path, nil)) != slices.Contains(forReaders, name) {
				t.Errorf("%s is wrongly open or closed to readers", name)
			}
			if methods[method] != nil && !slices.Contains(slices.Concat(forReaders, forAdmins), name) {
				t.Errorf("%s is in neither list", name)
			}
		}
	}
}

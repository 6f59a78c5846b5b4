package mgmt

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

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
func (f *fake) Reload() (api.Reloaded, error) {
	return api.Reloaded{}, api.Errorf(api.ConfigRefused, "line 3")
}
func (f *fake) TryReload() (api.Reloaded, error) { return f.Reload() }
func (f *fake) Blocks() []api.Block              { return nil }
func (f *fake) Job(job func())                   { job() }
func (f *fake) Drain(on bool) api.Health {
	f.health.Draining = on
	return f.health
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

package mgmt

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"softwired/internal/api"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func ask(server *http.Server, line, body string) *httptest.ResponseRecorder {
	method, target, _ := strings.Cut(line, " ")
	answer := httptest.NewRecorder()
	server.Handler.ServeHTTP(answer, httptest.NewRequest(method, target, strings.NewReader(body)))
	return answer
}

func TestRefusalsAreJSON(t *testing.T) {
	r := running.Start(t)
	r.Write(t, "\n\nnonsense")
	for _, c := range []struct {
		line, body string
		code       int
		want       string
	}{
		{"GET /v2/status", "", 404, "use one of /healthz"},
		{"PUT /v1/reload", "", 405, "use GET, POST"},
		{"POST /v1/reload", "", 422, "line 3"},
		{"POST /v1/reload", strings.Repeat("x", usualBody+1), 413, "larger than 64 KiB"},
		{"GET /v1/top?nonsense=1", "", 400, "use seconds, count"},
		{"GET /v1/trace?count=0", "", 400, "use 1 to 10000"},
		{"GET /v1/trace?address=192.0.2", "", 400, "write an address or a prefix"},
		{"GET /v1/trace?verdict=spoofed", "", 400, "spoofed_source"},
		{"GET /v1/trace?verdict=tx_full", "", 400, "trace held or forwarded"},
	} {
		var refusal api.Error
		answer := ask(NewServer(r.Relay, nil), c.line, c.body)
		err := json.Unmarshal(answer.Body.Bytes(), &refusal)
		if err != nil || answer.Code != c.code || !strings.Contains(refusal.Message, c.want) {
			t.Errorf("%s: %d %s, want %d %s", c.line, answer.Code, answer.Body, c.code, c.want)
		}
	}
}

func TestAStreamEndsWithItsError(t *testing.T) {
	stream := on("GET /stream", Reader, func(r *request) (*api.Event, error) {
		return nil, errors.Join(r.w.line(api.Event{Verdict: "held"}), errors.New("cut short"))
	})
	answer := ask((&server{}).serve([]route{stream}), "GET /stream", "")
	if lines := strings.Split(answer.Body.String(), "\n"); answer.Code != 200 || lines[1] != `{"error":"cut short"}` {
		t.Errorf("%d %q", answer.Code, lines)
	}
}

func TestATraceTakesItsParameters(t *testing.T) {
	r := running.Start(t)
	to := func(address string) craft.IP { return craft.Between("10.2.3.4", address) }
	r.Queues[0].Offer(to("192.0.2.8").UDP(1, 80, nil), to("192.0.2.7").UDP(1, 81, nil), to("192.0.2.7").UDP(1, 80, nil))
	text := ask(NewServer(r.Relay, nil), "GET /v1/trace?address=192.0.2.7&port=80&count=3", "").Body.String()
	if strings.Count(text, "\n") != 3 || strings.Count(text, "192.0.2.7:80") < 3 || strings.Contains(text, ":81") {
		t.Error(text)
	}
}

func TestTheNetworkGetsOnlyMetricsAndHealth(t *testing.T) {
	relay := running.Start(t).Relay
	for _, served := range routes {
		isOpen := served.pattern == "GET /metrics" || served.pattern == "GET /healthz"
		if code := ask(NewReadOnlyServer(relay), served.pattern, "").Code; (code == 200) != isOpen {
			t.Errorf("%s: %d", served.pattern, code)
		}
	}
	ask(NewServer(relay, nil), "POST /v1/drain", "")
	if code := ask(NewReadOnlyServer(relay), "GET /healthz", "").Code; code != 503 {
		t.Errorf("a draining relay answers %d", code)
	}
}

func TestANameCannotBreakOutOfALabel(t *testing.T) {
	status := api.Status{Domains: []api.Domain{{Name: "a\"} 1\nevil{b=\"\\", Mode: "map-t", Rules: 7}}}
	var written strings.Builder
	m := &metrics{map[string]*family{}}
	m.restate(&status, 0)
	m.flush(&written)
	text := written.String()
	if strings.Contains(text, "\nevil") ||
		!strings.Contains(text, `softwired_domain_rules{domain="a\"} 1\nevil{b=\"\\",mode="map-t"} 7`) {
		t.Error(text)
	}
}

func TestEachRoleMayUseItsRoutesAndNoOthers(t *testing.T) {
	forReaders := []string{
		"GET /healthz", "GET /metrics", "GET /v1/status", "GET /v1/reload", "GET /v1/blocks", "GET /v1/top",
		"GET /v1/bindings", "GET /v1/lookup", "GET /v1/fleet", "GET /v1/fleet/config", "GET /v1/fleet/history",
		"GET /v1/limits", "GET /v1/floods", "GET /v1/top/ports", "GET /v1/domains", "GET /v1/rate",
		"POST /v1/lookup", "GET /v1/overview", "GET /v1/lookup/span",
	}
	for _, served := range routes {
		_, path, _ := strings.Cut(served.pattern, " ")
		for _, method := range []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"} {
			name := strings.Replace(method, "HEAD", "GET", 1) + " " + path
			want := Admin
			if slices.Contains(forReaders, name) {
				want = Reader
			} else if name == "GET /v1/subscriber" {
				want = Support
			}
			if got := RoleFor(httptest.NewRequest(method, path, nil)); got != want {
				t.Errorf("%s %s needs role %d, want %d", method, path, got, want)
			}
		}
	}
}

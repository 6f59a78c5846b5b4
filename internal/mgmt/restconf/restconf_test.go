package restconf_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"softwired/internal/control"
	"softwired/internal/mgmt"
	"softwired/internal/mgmt/restconf"
	"softwired/internal/testkit/running"
)

const (
	instances = "/restconf/data/ietf-softwire-br:br-instances"
	table     = instances + "/binding/bind-instance=lw/binding-table"
	inConfig  = "[[domain.binding]]\nipv4 = \"100.64.9.9\"\nipv6 = \"3fff::99\"\n"
)

const anyStatus = 0

// start returns a function that makes a request, and checks the status and some parts of the answer.
func start(t *testing.T) func(request, body string, status int, parts ...string) string {
	r := running.StartWith(t, running.Config+inConfig, control.Options{})
	socket := filepath.Join(t.TempDir(), "s")
	listener, _ := mgmt.Listen(socket)
	inner := mgmt.NewServer(r.Relay, nil)
	go func() { _ = inner.Serve(listener) }()
	t.Cleanup(func() { inner.Close() })
	client := mgmt.NewClient(socket)
	outer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		restconf.Serve(w, r, client)
	}))
	t.Cleanup(outer.Close)
	return func(request, body string, status int, parts ...string) string {
		t.Helper()
		method, path, _ := strings.Cut(request, " ")
		asked, _ := http.NewRequest(method, outer.URL+path, strings.NewReader(body))
		asked.Header.Set("Content-Type", "application/yang-data+json")
		answer, err := outer.Client().Do(asked)
		if err != nil {
			t.Fatal(err)
		}
		defer answer.Body.Close()
		raw, _ := io.ReadAll(answer.Body)
		text := string(raw) + answer.Header.Get("Location")
		for _, part := range append(parts, "") {
			if status != anyStatus && answer.StatusCode != status || !strings.Contains(text, part) {
				t.Fatalf("%s: got %d %.600s\nwant %d with %s", request, answer.StatusCode, text, status, part)
			}
		}
		return text
	}
}

func entry(ipv6, ipv4 string, psid int) string {
	return fmt.Sprintf(`{"binding-ipv6info":%q,"binding-ipv4-addr":%q,"port-set":{"psid-offset":0,"psid-len":6,`+
		`"psid":%d},"br-ipv6-addr":"2001:db8:fffe::1"}`, ipv6, ipv4, psid)
}

func one(entry string) string { return `{"ietf-softwire-br:binding-entry":[` + entry + `]}` }

func whole(entries ...string) string {
	return `{"ietf-softwire-br:binding-table":{"binding-entry":[` + strings.Join(entries, ",") + `]}}`
}

func TestReading(t *testing.T) {
	ask := start(t)
	ask("GET /.well-known/host-meta", "", 200, `rel="restconf" href="/restconf"`)
	ask("GET /restconf", "", 200, `{"ietf-restconf:restconf":{"data":{},"operations":{},"yang-library-version":"2016-`)
	ask("GET /restconf/data/ietf-yang-library:modules-state/module=ietf-softwire-br,2019-11-16/feature", "", 200,
		`{"ietf-yang-library:feature":["binding-mode"`)
	ask("GET "+instances, "", 200, `"softwire-payload-mtu":1460`, `"sent-ipv4-packets":"0"`, `"active-softwire-num":1`,
		`{"name":"home","enable":true,"dmr-ipv6-prefix":"2001:db8:ffff::/64","ea-len":16`, `"psid-len":8`)
	ask("GET "+instances+"/algorithm/algo-instance=home/ea-len", "", 200, `{"ietf-softwire-br:ea-len":16}`)
	ask("GET "+instances+"?depth=2", "", 200, `{"ietf-softwire-br:br-instances":{"binding":{},"algorithm":{}}}`)
	if config := ask("GET "+instances+"?content=config", "", 200, "ea-len"); strings.Contains(config, "traffic-stat") {
		t.Error(config)
	}
	if state := ask("GET "+instances+"?content=nonconfig", "", 200, `"name":"lw"`); strings.Contains(state, "3fff") {
		t.Error(state)
	}
	ask("GET "+instances+"?fields=name", "", 400, `"error-tag":"invalid-value"`)
	ask("GET "+instances+"/binding/bind-instance=home", "", 404, `{"ietf-restconf:errors":{"error":[{`)
	ask("PUT "+instances+"/algorithm/algo-instance=home", "{}", 405, "operation-not-supported", "fleet apply")
}

func TestOneEntryAtATime(t *testing.T) {
	ask := start(t)
	const own = table + "/binding-entry=3fff%3A%3A1"
	ask("POST "+table, one(entry("3fff::1", "100.64.0.1", 1)), 201, own)
	ask("POST "+table, one(entry("3fff::1", "100.64.0.2", 1)), 409, "data-exists")
	ask("POST "+table, one(entry("3fff::2", "100.64.0.1", 1)), 409, "in-use", "held by 3fff::1")
	ask("PUT "+own, one(entry("3fff::1", "100.64.0.2", 2)), 204)
	ask("PUT "+own, one(entry("3fff::1", "100.64.9.9", 2)), 409)
	ask("PUT "+own, one(entry("3fff::2", "100.64.0.3", 2)), 400, "make them alike")
	ask("PATCH "+own, one(`{"port-set":{"psid":3}}`), 204)
	ask("GET "+own, "", 200, one(entry("3fff::1", "100.64.0.2", 3)))
	ask("DELETE "+own, "", 204)
	ask("DELETE "+own, "", 404)
	ask("DELETE "+table+"/binding-entry=3fff::99", "", 409, "config")

	// RFC 7596, 5.1: the prefix, 16 bits of zero, the IPv4 address and the PSID.
	const byPrefix = table + "/binding-entry=3fff:0:0:100::%2F56"
	ask("PUT "+byPrefix, one(entry("3fff:0:0:100::/56", "100.64.0.1", 5)), 201)
	ask("GET "+byPrefix, "", 200, `"3fff::100:0:6440:1:5"`)
}

func TestATableIsReplacedWhollyOrNotAtAll(t *testing.T) {
	ask := start(t)
	var many []string
	for i := range 5000 {
		many = append(many, entry(fmt.Sprintf("3fff:1::%x", i+1), fmt.Sprint("100.64.0.", i/64), i%64))
	}
	ask("PUT "+table, whole(many...), 204)
	before := ask("GET "+table, "", 200, many[4999])
	for last, want := range map[string]string{
		entry("3fff:2::1", "100.64.0.1", 1):  "entry 4001",
		entry("3fff:1::1", "100.64.1.1", 1):  "two entries",
		entry("3fff:2::1", "100.64.1.1", 64): "does not fit",
		`{"binding-ipv6info":"3fff:2::1"}`:   "missing-element",
		`{"colour":"red"}`:                   "unknown-element",
		`{"binding-ipv6info":`:               "malformed-message",
	} {
		status := map[bool]int{true: 409, false: 400}[want == "entry 4001"]
		ask("PUT "+table+"?force=true", whole(append(many[:4000:4000], last)...), status, want)
		ask("GET "+table, "", 200, before)
	}
	ask("PUT "+table, before, 204)
	ask("PATCH "+table, whole(entry("3fff:1::1", "100.64.1.1", 7)), 204)
	if after := ask("GET "+table, "", 200, many[1], "100.64.1.1"); strings.Contains(after, many[0]) {
		t.Error("the entry that was moved has its old ports too")
	}
	ask("PUT "+table, whole(many[:2]...), 409, "of its 5001 bindings", "add ?force=true")
	ask("DELETE "+table, "", 409)
	ask("DELETE "+table+"?force=true", "", 204)
	ask("GET "+instances, "", 200, `"active-softwire-num":1}`)
}

func TestAPrefixHasOneEntry(t *testing.T) {
	ask := start(t)
	ask("POST "+table, one(entry("2001:db8:77::/56", "100.64.0.1", 1)), http.StatusCreated)
	ask("POST "+table, one(entry("2001:db8:77::/56", "100.64.0.2", 1)), http.StatusConflict, "data-exists")
}

func TestOfManyPostsOfOneKeyAtOnceOneMakesAnEntry(t *testing.T) {
	ask := start(t)
	var posts sync.WaitGroup
	for host := range 16 {
		body := one(entry("2001:db8:77::1", fmt.Sprint("100.64.0.", host), 1))
		posts.Go(func() { ask("POST "+table, body, anyStatus) })
	}
	posts.Wait()
	if all := ask("GET "+table, "", http.StatusOK); strings.Count(all, "2001:db8:77::1") != 1 {
		t.Error(all)
	}
}

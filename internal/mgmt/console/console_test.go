package console

import (
	"bytes"
	"fmt"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/mgmt"
	"softwired/internal/sys/logging"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/lookup/sessions"
)

const (
	token   = "0123456789abcdef"
	hostile = `=<script>alert("x")</script>`
)

var access = Access{
	Token: token, Hosts: []string{"desk.example"},
	UserHeader: "X-User", Proxies: []netip.Addr{netip.MustParseAddr("192.0.2.99")},
}

// open returns a console whose relay has two bindings with a hostile name, and that relay's audit.
func open(t *testing.T) (http.Handler, *bytes.Buffer) {
	var audit bytes.Buffer
	log, _ := logging.New(&audit, "json", "error")
	r := running.StartWith(t, running.Config, control.Options{Log: log})
	for psid := range 2 {
		b := running.Binding(psid, 1)
		b.Customer = hostile
		r.Add(t, b)
	}
	return New(mgmt.NewClient(running.Serve(t, mgmt.NewServer(r.Relay, nil))), access, sessions.Files{}), &audit
}

func request(path string) *http.Request {
	r := httptest.NewRequest("GET", "http://localhost:8080"+path, nil)
	r.Header.Set("Authorization", "Bearer "+token)
	return r
}

func expect(t *testing.T, c http.Handler, r *http.Request, status int, wanted ...string) *httptest.ResponseRecorder {
	t.Helper()
	w := httptest.NewRecorder()
	c.ServeHTTP(w, r)
	for _, want := range append(wanted, "") {
		if w.Code != status || !strings.Contains(w.Body.String(), want) {
			t.Errorf("%s: got %d, want %d and %q: %s", r.URL, w.Code, status, want, w.Body)
		}
	}
	isPage := strings.HasPrefix(w.Header().Get("Content-Type"), "text/html")
	if isPage && strings.Contains(w.Body.String(), "<script>alert") {
		t.Errorf("%s has a customer's name as markup", r.URL)
	}
	if !strings.HasPrefix(w.Header().Get("Content-Security-Policy"), "default-src 'none'") {
		t.Errorf("%s has no policy", r.URL)
	}
	return w
}

func TestWhoIsLetIn(t *testing.T) {
	c, _ := open(t)
	bare := func(address string) *http.Request { return httptest.NewRequest("GET", address, nil) }
	for _, path := range []string{"/", "/fleet", "/reports", "/subscriber?q=100.64.0.1:80", "/?token=", "/?token=x"} {
		expect(t, c, bare("http://localhost"+path), 403, "token")
	}
	expect(t, c, bare("http://evil.example/?token="+token), 403, "--host")
	cookie := expect(t, c, bare("http://desk.example/?token="+token), 200).Result().Cookies()[0]
	next := bare("http://desk.example/reports")
	next.AddCookie(cookie)
	expect(t, c, next, 200, "Who held")
	forged := request("/reports")
	forged.Method = "POST"
	forged.Header.Set("Sec-Fetch-Site", "cross-site")
	expect(t, c, forged, 403)
}

func TestTheUsersNameIsBelievedOnlyFromTheProxy(t *testing.T) {
	c, audit := open(t)
	for name, from := range map[string]string{"ann": "192.0.2.99:5000", "mallory": "192.0.2.98:5000"} {
		r := request("/subscriber?seconds=0&q=192.0.2.18:1232")
		r.Header.Set("X-User", name)
		r.RemoteAddr = from
		expect(t, c, r, 200, "2001:db8:12:3400::/56")
	}
	if text := audit.String(); !strings.Contains(text, `"user":"ann"`) || strings.Contains(text, "mallory") {
		t.Error(text)
	}
}

func TestEachPageHasACustomersNameAsText(t *testing.T) {
	c, _ := open(t)
	const escaped = "&lt;script&gt;"
	now := time.Now().UTC().Format(time.RFC3339Nano)
	expect(t, c, request("/subscriber?seconds=0&q=100.64.0.1:2000"), 200, escaped, "<rect")
	expect(t, c, request("/subscriber?q="+url.QueryEscape(hostile)), 200, "several subscribers", escaped)
	expect(t, c, request("/subscriber?q="+url.QueryEscape(hostile+"2")), 404, "Nobody was found", escaped)
	expect(t, c, request("/subscriber?seconds=0&q=3fff:1::/56"), 200, "no IPv4 address")
	expect(t, c, request("/fleet"), 200, "healthy", "100.64.0.0/16")
	one := "/reports?address=100.64.0.1:2000&time=" + now
	expect(t, c, request(one), 200, "1 found", escaped)
	expect(t, c, request(one+"&download=csv"), 200, "holder_customer", `"'=<script>`)

	upload := func(text string) *http.Request {
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		file, _ := form.CreateFormFile("report", "report.csv")
		fmt.Fprint(file, text)
		form.Close()
		r := httptest.NewRequest("POST", "http://localhost/reports?token="+token, &body)
		r.Header.Set("Content-Type", form.FormDataContentType())
		return r
	}
	expect(t, c, upload("nonsense\n"), 422, "report.csv: no line names a column")
	stored := expect(t, c, upload("time,ip,port\n"+now+",100.64.0.1,2000\n"), 303).Header().Get("Location")
	expect(t, c, request(stored), 200, "1 found", escaped)
	expect(t, c, request(stored+"?download=csv"), 200, ",found,")
	expect(t, c, request(stored+"x"), 404, "no longer kept")
}

func TestAReportGetsItsCustomerFromTheSessions(t *testing.T) {
	table := filepath.Join(t.TempDir(), "radacct.csv")
	const rows = "username,acctstarttime,acctstoptime,delegatedipv6prefix\n" +
		"ann,2020-01-01T00:00:00Z,2090-01-01T00:00:00Z,2001:db8:12:3400::/56\n"
	if err := os.WriteFile(table, []byte(rows), 0o600); err != nil {
		t.Fatal(err)
	}
	relay := mgmt.NewClient(running.Serve(t, mgmt.NewServer(running.Start(t).Relay, nil)))
	c := New(relay, access, sessions.Files{Paths: []string{table}})
	ask := "/reports?time=" + time.Now().UTC().Format(time.RFC3339Nano) + "&address="
	expect(t, c, request(ask+"192.0.2.18:1232"), 200, "1 found", "<bdi>ann</bdi>")
	expect(t, c, request(ask+"192.0.2.19:1232"), 200, "1 unknown", "2001:db8:13:3400::/56", "no session")
}

func TestEachPageSaysWhenTheRelayIsAway(t *testing.T) {
	c := New(mgmt.NewClient(t.TempDir()+"/none"), access, sessions.Files{})
	expect(t, c, request("/subscriber?q=Ann"), 502, "cannot be reached", "nothing is listening")
	expect(t, c, request("/fleet"), 502, "cannot be reached", "data-refresh")
	expect(t, c, request("/reports?address=192.0.2.18:1232&time=1797973380"), 422, "nothing is listening")
}

func TestThePlotsAddUpTheRelays(t *testing.T) {
	interval := func(bits float64) api.Interval {
		return api.Interval{DownBitsPerSecond: bits, Reasons: map[string]float64{"blocked": 1}}
	}
	traffic, drops := plotsOf([]api.RelayOverview{
		{Hour: []api.Interval{interval(100), interval(300)}}, {Hour: []api.Interval{interval(200)}},
	})
	if traffic.Top != 500 || traffic.Lines[0].Points != "1000,0.0 916.7,0.0 750.0,160.0" || drops.Lines[0].Now != 2 {
		t.Errorf("%+v, %+v", traffic, drops)
	}
}

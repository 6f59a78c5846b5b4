package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func example(name string) string { return "../../deploy/examples/" + name + ".toml" }

// run returns what a command prints, on both streams.
func run(stdin string, args ...string) (string, error) {
	var out bytes.Buffer
	root := newRoot()
	root.SetArgs(args)
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&out)
	err := root.Execute()
	return out.String(), err
}

func mustRun(t *testing.T, args ...string) string {
	t.Helper()
	out, err := run("", args...)
	if err != nil {
		t.Fatalf("%v: %v", args, err)
	}
	return out
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func write(t *testing.T, name string, content []byte) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, content, 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCheckSumsUp(t *testing.T) {
	contains(t, mustRun(t, "check", "--config", example("map-t")), "192.0.2.0/24 2001:db8::/40 65536 /56 252 ports",
		"is valid")
	contains(t, mustRun(t, "check", "--config", example("lw4o6")), "3 bindings on 2 IPv4 addresses")
}

func TestCheckAsJSON(t *testing.T) {
	contains(t, mustRun(t, "check", "--json", example("map-t")),
		`{"valid":true,"fingerprint":"`, `"mode":"map-t"`, `"subscribers":65536,"prefix_length":56,"ports":252`)
	out, err := run("", "check", "--json", write(t, "bad.toml", []byte("\nnonsense = 1")))
	if err == nil || !json.Valid([]byte(out)) {
		t.Error(out, err)
	}
	contains(t, out, `"valid":false`, "line 2")
}

func TestPlanPassesCheck(t *testing.T) {
	plan := mustRun(t, "plan", "--ipv4", "192.0.2.0/24,198.18.0.0/22", "--ipv6", "2001:db8::/32", "--ports", "1000")
	contains(t, plan, "capacity: 81920 subscribers", "waste: 1024 ports")
	contains(t, mustRun(t, "check", "--config", write(t, "plan.toml", []byte(plan))), "65536 /56 1008 ports",
		"16384 /56 1008 ports")
}

func TestLookupInEveryMode(t *testing.T) {
	for _, c := range []struct{ config, query, want string }{
		{
			"map-t",
			"192.0.2.18:1232",
			`{"domain":"residential","ipv4":"192.0.2.18","psid":52,"psid_length":8,` +
				`"ipv6_prefix":"2001:db8:12:3400::/56",` +
				`"ipv6_address":"2001:db8:12:3400:0:c000:212:34","port_count":252}`,
		},
		{"map-e", "2001:db8:12:3400::/56", `{"ipv4":"192.0.2.18","psid":52}`},
		{"map-e", "2001:db8:12:34ab::9", `{"ipv4":"192.0.2.18","ipv6_prefix":"2001:db8:12:3400::/56"}`},
		{
			"4via6",
			"192.0.2.18:4104",
			`{"psid":2,"ipv6_prefix":"2001:db8:12:2000::/52",` +
				`"ipv6_address":"2001:db8:12:2f00:200:5efe:c000:212","port_count":3840}`,
		},
		{"4rd-t", "2001:db8:12::/48", `{"ipv4":"192.0.2.18","port_count":65536,"ports":[[0,65535]]}`},
		{"4rd-e", "198.18.0.1:4104", `{"rule":2,"at_least":true}`},
		{"divi-pd", "192.0.2.18:1036", `{"psid":3,"ipv6_address":"2001:db8:1:2300:c0:2:1230:24","port_count":4032}`},
		{"divi-pd-e", "2001:db8:1:2300::/56", `{"ipv4":"192.0.2.18","psid":3}`},
		{"4over6", "192.0.2.18", `{"ipv6_address":"2001:db8:12:3400::1","port_count":65536}`},
		{"lw4o6", "2001:db8:12:3500::/56", `{"ipv4":"192.0.2.18","psid":2,"ports":[[2048,3071]]}`},
		{"sam", "192.0.2.18:40000", `{"ipv6_address":"2001:db8:5a::129","ports":[[36864,40959]]}`},
		{"6rd", "10.1.2.3", `{"ipv4":"10.1.2.3","ipv6_prefix":"3fff:0:102:300::/56"}`},
		{"6rd", "3fff:0:102:300::/56", `{"ipv4":"10.1.2.3"}`},
		{"6to4", "[2002:c000:212::1]:80", `{"ipv4":"192.0.2.18","ipv6_prefix":"2002:c000:212::/48"}`},
		{"siit", "2001:db8:12::12", `{"ipv4":"192.0.2.18"}`},
		{"siit", "10.2.3.4", `{"ipv6_address":"2001:db8:64::a02:304"}`},
	} {
		var got, want map[string]any
		out := withoutNote(mustRun(t, "lookup", "--json", "--config", example(c.config), c.query))
		if json.Unmarshal([]byte(out), &got) != nil || json.Unmarshal([]byte(c.want), &want) != nil {
			t.Fatalf("%s or %s is not JSON", out, c.want)
		}
		for key, value := range want {
			if !reflect.DeepEqual(got[key], value) {
				t.Errorf("%s %s: %s is %v, want %v", c.config, c.query, key, got[key], value)
			}
		}
	}
}

// withoutNote removes the line with which lookup says, on standard error, that no relay answered.
func withoutNote(out string) string {
	return regexp.MustCompile("^note: this is from .*\n").ReplaceAllString(out, "")
}

func TestLookupSaysWhenNoRelayAnswered(t *testing.T) {
	out, _ := run("", "lookup", "--config", example("lw4o6"), "100.64.0.1:80")
	contains(t, out, "and its state_dir", "its relay is not running")
}

func TestLookupDrawsTheBits(t *testing.T) {
	contains(t, mustRun(t, "lookup", "--config", example("map-t"), "192.0.2.18:1233"),
		"| 2001:db8::/40 | 00010010 | 00110100 |", "| 000001 | 00110100 | 01 |", "1232-1235")
}

func TestLookupReadsManyQueries(t *testing.T) {
	out, err := run("\ufeff192.0.2.18:1232\r\n\n# a note\n192.0.2.18 80\n192.0.2.19\t2000\n", "lookup", "--json",
		"--config", example("map-t"))
	lines := strings.Split(strings.TrimSpace(out), "\n")
	if err == nil || len(lines) != 3 {
		t.Fatalf("%v\n%s", err, out)
	}
	contains(t, lines[1], "excluded", `"line":4`)
	contains(t, lines[2], `"ipv4":"192.0.2.19"`)
	contains(t, err.Error(), "1 of 3")
}

func TestRefusalsSayWhy(t *testing.T) {
	mapT := example("map-t")
	text := write(t, "notes.txt", []byte("not a capture"))
	for want, args := range map[string][]string{
		"none.toml: no such file":               {"check", "--config", "none.toml"},
		"no rule or binding covers 203.0.113.1": {"lookup", "--config", mapT, "203.0.113.1:2000"},
		"port 80 is excluded":                   {"lookup", "--config", mapT, "192.0.2.18:80"},
		"has no binding":                        {"lookup", "--config", example("lw4o6"), "192.0.2.18:80"},
		"ask for a /56":                         {"lookup", "--config", mapT, "2001:db8:12::/48"},
		"a port up to 65535":                    {"lookup", "--config", mapT, "192.0.2.18:70000"},
		"notes.txt: it is not a pcap":           {"replay", "--config", mapT, "--internet-in", text},
		"nothing is listening there":            {"status", "--socket", text + ".sock"},
		"--dmr is not for mode map-e": {
			"plan", "--mode", "map-e", "--dmr", "64:ff9b::/96", "--ipv4", "192.0.2.0/24", "--ipv6", "2001:db8::/32",
			"--ports", "100",
		},
		"see softwired check --help":              {"check", "--confg", mapT},
		`no --log-format "xml"; use text or json`: {"run", "--config", mapT, "--log-format", "xml"},
	} {
		if out, err := run("", args...); err == nil || !strings.Contains(err.Error(), want) || withoutNote(out) != "" {
			t.Errorf("%v: %v, want %q; it printed %q", args, err, want, out)
		}
	}
}

func TestWhatPeopleType(t *testing.T) {
	contains(t, mustRun(t, "check", example("map-t")), "is valid")
	contains(t, mustRun(t, "plan", "--ipv4", "100.64.0.0/20", "--ipv6", "2001:db8::/32", "--subscribers", "200,000",
		"--delegated-length", "/60"), "than the 200000 asked", "with a /60")
	_, err := run("", "status", "-c",
		write(t, "broken.toml", []byte("[management]\nsocket = '/nowhere/relay.sock'\n[[domain]]\n")))
	contains(t, fmt.Sprint(err), "/nowhere/relay.sock: nothing is listening")
	answer := mustRun(t, "lookup", "-c", example("map-t"), "192.0.2.18:1232")
	if strings.Index(answer, "1232-1235") < strings.Index(answer, "port bits") {
		t.Error(answer)
	}
}

func TestConvertWritesNothingIfItLosesAFilter(t *testing.T) {
	text, _ := os.ReadFile("../../internal/tools/convert/testdata/lwaftr.conf")
	lossy := regexp.MustCompile(`ingress-filter .*;`).ReplaceAllString(string(text), `ingress-filter "ip[8] > 3";`)
	dir := filepath.Join(t.TempDir(), "new")
	_, err := run(lossy, "convert", "--from", "snabb", "-", "--out", dir)
	if _, errDir := os.Stat(dir); !strings.Contains(fmt.Sprint(err), "--accept-losses") || errDir == nil {
		t.Error(err, errDir)
	}
	if _, err := run(lossy, "convert", "--from", "snabb", "-", "--out", dir, "--accept-losses"); err != nil {
		t.Error(err)
	}
}

func TestACutAnswerIsNotTakenForNobody(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	listener, _ := net.Listen("unix", socket)
	relay := &httptest.Server{Listener: listener, Config: &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `[{"query"`) }),
	}}
	relay.Start()
	defer relay.Close()
	_, err := run("", "lookup", "--socket", socket, "192.0.2.1:80", "192.0.2.2:80")
	contains(t, fmt.Sprint(err), "line 1 and those after it were not answered")
}

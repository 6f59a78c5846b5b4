package change_test

import (
	"bytes"
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/sys/logging"
	"softwired/internal/testkit/running"
	"softwired/internal/tools/craft"
)

func edit(old, next string) string { return strings.Replace(running.Config, old, next, 1) }

func filter(keys string) string {
	return running.Config + "[[filter]]\nname = \"new\"\naction = \"drop\"\n" + keys + "\n"
}

func rule(ipv4, ipv6 string, eaLength int) string {
	const next = "[[domain]]\nname = \"lw\""
	return edit(next, fmt.Sprintf("[[domain.rule]]\nipv4_prefix = %q\nipv6_prefix = %q\nea_length = %d\n%s", ipv4, ipv6,
		eaLength, next))
}

// expect checks an outcome, where "" wants no objection.
func expect(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("%s gave %v, want %q", what, err, want)
	}
}

// expectOfEveryWay checks that a dry run, a reload and a start judge the relay's file alike.
func expectOfEveryWay(t *testing.T, r *running.Relay, want string) {
	t.Helper()
	before := r.State().Fingerprint
	tried, err := r.Changes.Reload(api.How{DryRun: true}, 0)
	expect(t, "a dry run", cmp.Or(err, tried.Objections.Err()), want)
	if want != "" {
		_, err = r.Changes.Reload(api.How{}, 0)
		expect(t, "a reload", err, want)
	}
	for range 2 {
		r.Restart(t)
		isHeld := r.State().Fingerprint == before && strings.Contains(r.Changes.Fault(), want)
		if want != "" && !isHeld || want == "" && r.Changes.Fault() != "" {
			t.Errorf("after a start it has %s, had %s, and warns %q", r.State().Fingerprint, before, r.Changes.Fault())
		}
	}
	r.Force = true
	r.Restart(t)
	file, _ := config.Load(r.Path)
	if r.Changes.Fault() != "" || r.State().Fingerprint != file.Outline().Fingerprint() {
		t.Errorf("a forced start did not take it: %q", r.Changes.Fault())
	}
}

func TestWhichConfigsAreRefused(t *testing.T) {
	const silent = "would pass no ordinary traffic"
	for name, c := range map[string]struct{ text, want string }{
		"a new pool":             {rule("198.18.0.0/24", "3fff:1::/40", 16), ""},
		"a wider pool":           {edit("100.64.0.0/16", "100.64.0.0/15"), ""},
		"a setting":              {running.Config + "tcp_mss = 1200\n", ""},
		"a renamed domain":       {edit(`"home"`, `"homes"`), ""},
		"a filter of one port":   {filter("destination_ports = [443]"), ""},
		"a filter of UDP":        {filter(`protocol = "udp"`), ""},
		"a filter of one home":   {filter(`destination = ["192.0.2.18"]`), ""},
		"a filter of some hosts": {filter(`source = ["128.0.0.0/2"]`), ""},

		"another offset": {edit("ea_length = 16", "ea_length = 16\npsid_offset = 4"),
			"65536 subscribers would lose or change"},
		"a rule inside": {rule("192.0.2.7/32", "3fff:1::/56", 0),
			"256 subscribers would lose or change their address or ports (such as 2001:db8:7::/56"},
		"a pool with a holder": {edit("100.64.0.0/16", "100.65.0.0/16"), "1 subscribers would lose"},
		"another br_address":   {edit("fffe::1", "fffe::2"), "1 subscribers would lose"},
		"a domain is gone":     {edit(`"lw"`, `"renamed"`), "clashes with the run-time binding"},
		"a filter of all":      {filter(""), `rule 1 ` + silent + ` for its 65536 subscribers`},
		"a filter of one side": {filter(`side = "access"`), `filtered by filter "new"`},
		"a filter of one pool": {filter(`destination = ["100.64.0.0/16"]`), `domain "lw" ` + silent},
		"another VLAN":         {withVLAN(running.Config, 20), "wrong_vlan"},
	} {
		t.Run(name, func(t *testing.T) {
			r := running.StartIdle(t, running.Config, control.Options{})
			r.Add(t, running.Binding(1, 1))
			r.Write(t, c.text)
			expectOfEveryWay(t, r, c.want)
		})
	}
}

// rows returns a list of bindings, of which the first few have moved.
func rows(count, moved int) string {
	text := "ipv4,ipv6\n"
	for i := range count {
		block := 1
		if i < moved {
			block = 2
		}
		text += fmt.Sprintf("100.64.%d.%d,3fff::1%03d\n", block, i, i)
	}
	return text
}

var lists = map[string]struct{ text, want string }{
	"more rows":          {rows(250, 0), ""},
	"ten fewer":          {rows(190, 0), ""},
	"ten moved":          {rows(200, 10), ""},
	"no final line end":  {strings.TrimSpace(rows(210, 3)), ""},
	"eleven fewer":       {rows(189, 0), "11 of its 200 bindings removed or moved"},
	"eleven moved":       {rows(200, 11), "11 of its 200 bindings removed or moved"},
	"only the header":    {rows(0, 0), "would be left empty"},
	"cut inside row 100": {strings.TrimSuffix(rows(100, 0), "9\n"), "101 of its 200"},
	"cut before row 200": {strings.TrimSpace(rows(199, 0)),
		"may be cut off, and it lacks 1 bindings (such as 3fff::1199)"},
	"cut inside row 200": {strings.TrimSuffix(rows(200, 0), "9\n"), "may be cut off, and its last row changes"},
}

func TestWhichBindingFilesAreRefused(t *testing.T) {
	all := maps.Clone(lists)
	all["no text"] = struct{ text, want string }{"", "would be left empty"}
	for name, c := range all {
		t.Run(name, func(t *testing.T) {
			file := filepath.Join(t.TempDir(), "bindings.csv")
			_ = os.WriteFile(file, []byte(rows(200, 0)), 0o600)
			r := running.StartIdle(t, running.Config+fmt.Sprintf("bindings_file = %q\n", file), control.Options{})
			_ = os.WriteFile(file, []byte(c.text), 0o600)
			expectOfEveryWay(t, r, c.want)
		})
	}
}

func TestWhichReplacementsAreRefusedAndAForcedOneIsAudited(t *testing.T) {
	for name, c := range lists {
		t.Run(name, func(t *testing.T) {
			var audit bytes.Buffer
			log, _ := logging.New(&audit, "json", "error")
			r := running.StartIdle(t, running.Config, control.Options{Log: log})
			replace := func(text string, how api.How) (api.Imported, error) {
				m, _ := bindings.ReadCSV(nil, strings.NewReader(text), "lw")
				return r.Changes.Import(t.Context(), m, api.ImportOptions{How: how, Domain: "lw", Replace: true})
			}
			_, _ = replace(rows(200, 0), api.How{})
			before := r.Bound()
			tried, err := replace(c.text, api.How{DryRun: true})
			expect(t, "a dry run", cmp.Or(err, tried.Objections.Err()), c.want)
			_, err = replace(c.text, api.How{})
			expect(t, "a replacement", err, c.want)
			if slices.Equal(r.Bound(), before) != (c.want != "") {
				t.Errorf("it has %d bindings", len(r.Bound()))
			}
			_, err = replace(c.text, api.How{Force: true, By: "ann"})
			isAudited := strings.Contains(audit.String(), `"forced","change":"a list of bindings","by":"ann"`)
			if err != nil || isAudited != (c.want != "") {
				t.Errorf("by force: %v, and audited: %v", err, isAudited)
			}
		})
	}
}

func TestAFileWithAMistakeStopsNoStartAndTheWarningEndsWhenItIsMended(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := running.StartIdle(t, running.Config, control.Options{})
		first := r.State().Fingerprint
		for _, text := range []string{running.Config + "nonsense = 1", running.Config[:len(running.Config)-9]} {
			r.Write(t, text)
			r.Restart(t)
			time.Sleep(5 * time.Second)
			if r.State().Fingerprint != first || !slices.Contains(r.Monitor.Health().Faults, api.FaultConfigHeld) {
				t.Errorf("%q", r.Changes.Fault())
			}
		}
		r.Write(t, running.Config)
		time.Sleep(2 * time.Second)
		if fault := r.Changes.Fault(); fault != "" {
			t.Error(fault)
		}
	})
}

func TestEachRollbackGoesFurtherBackAndOutlastsARestart(t *testing.T) {
	r := running.StartIdle(t, running.Config, control.Options{})
	for _, text := range []string{running.Config + "tcp_mss = 1201\n", running.Config + "tcp_mss = 1202\n",
		rule("198.18.0.0/24", "3fff:1::/40", 16)} {
		r.Write(t, text)
		if _, err := r.Changes.Reload(api.How{}, 0); err != nil {
			t.Fatal(err)
		}
	}
	for _, step := range []struct {
		force bool
		want  string
	}{{false, "refused 4 0"}, {true, "applied 5 1202"}, {false, "applied 6 1201"}, {false, "applied 7 0"}, {false,
		"lacks the revision before"}} {
		var outcome api.Rollout
		how := api.Apply{How: api.How{Force: step.force}}
		err := r.Changes.Rollback(t.Context(), 0, how, func(o api.Rollout) { outcome = o })
		r.Restart(t)
		got := fmt.Sprint(outcome.Phase, " ", outcome.Revision, " ", r.State().Config.Domains[1].TCPMSS, " ", err)
		if !strings.Contains(got, step.want) {
			t.Fatalf("got %s, want %s", got, step.want)
		}
	}
	if shown, err := r.Changes.Config(t.Context(), 3); !bytes.Contains(shown, []byte(`"tcp_mss":1202`)) {
		t.Errorf("%s, %v", shown, err)
	}
}

func TestADryRunReplaysPacketsThatCameEarlier(t *testing.T) {
	r := running.Start(t)
	down := craft.Between("10.2.3.4", "192.0.2.18")
	r.Queues[0].Offer(down.UDP(123, 1232, make([]byte, 900)), down.TCP(443, 1232, nil), down.UDP(123, 80, nil))
	running.Await(t, "a sample", func() bool { return len(r.Workers.RecentFrames(time.Hour)) >= 60 })
	r.Queues[0].Offer()
	r.Write(t, filter("source_ports = [123]"))
	tried, err := r.Changes.Reload(api.How{DryRun: true}, 0)
	if err != nil || len(tried.Objections) > 0 {
		t.Fatal(tried, err)
	}
	drops, why := tried.Replayed.Drops()
	if share := float64(drops) / float64(tried.Replayed.Packets); share < 0.3 || share > 0.7 ||
		!strings.HasSuffix(why, `filter "new"`) {
		t.Errorf("%+v", tried.Replayed)
	}
}

// These are the only calls that can take service from many subscribers at once.
func TestNothingGetsRoundTheGate(t *testing.T) {
	guarded := regexp.MustCompile(
		`\.PublishConfig\b|\.PublishTable\b|Bindings\.(Import|Prepare)\b|Drain\.Start\b|Workers\.Use\b`)
	var callers []string
	err := filepath.WalkDir("../..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			text, _ := os.ReadFile(path)
			for _, call := range guarded.FindAllString(string(text), -1) {
				callers = append(callers, strings.TrimPrefix(path, "../../control/")+" "+call)
			}
		}
		return err
	})
	want := []string{
		"change/change.go Bindings.Prepare", "change/change.go .PublishConfig",
		"change/gate.go Bindings.Import", "change/gate.go Drain.Start",
		"control.go Workers.Use", "control.go .PublishTable", // the wiring
	}
	if err != nil || !slices.Equal(callers, want) {
		t.Errorf("%v; take the change through Changer, since the calls are\n%s", err, strings.Join(callers, "\n"))
	}
}

package state_test

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/store/state"
	"softwired/internal/testkit/member"
	"softwired/internal/testkit/running"
)

// The archives in testdata each have a config, and the state_dir that a release's own program left when it was killed.
// Each relay had a binding, and had blocked and limited whom it could. One was in a trial, and one in a fleet.

const folderVariable = "SOFTWIRED_TEST_MIGRATE"

func TestMain(m *testing.M) {
	if dir := os.Getenv(folderVariable); dir != "" {
		db, _ := state.Open(dir)
		fmt.Println("starting")
		db.Flush()
		return
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func unpack(t *testing.T, name string) string {
	dir := t.TempDir()
	must(exec.Command("tar", "-C", dir, "-xzf", "testdata/"+name+".tar.gz").Output())
	return dir
}

// dump returns all that a folder holds.
func dump(dir string) map[string]string {
	db := must(state.Open(dir))
	all := map[string]string{}
	for _, start := range []string{state.Clock, state.Drain, state.Shared, state.Trial, state.Overrides} {
		must(0, db.Each(start, func(key string, value []byte) error {
			all[key] = string(value)
			return nil
		}))
	}
	digests := regexp.MustCompile(`\b[0-9a-f]{32}\b`)
	for _, digest := range digests.FindAllString(all[state.Shared]+all[state.Trial], -1) {
		var blob []byte
		must(0, db.Get(state.Blob(digest), &blob))
		all[digest] = string(blob)
	}
	return all
}

func TestARelayStartsFromWhatEachReleaseLeft(t *testing.T) {
	for name, want := range map[string]string{
		"7808d7e":       "1 bindings, 0 blocks, 0 limits, drained false, tcp_mss 0",
		"0d4d4e0":       "1 bindings, 1 blocks, 0 limits, drained false, tcp_mss 0",
		"ebbe4ed-trial": "2 bindings, 1 blocks, 1 limits, drained true, tcp_mss 0",
		"ebbe4ed-fleet": "1 bindings, 1 blocks, 1 limits, drained true, tcp_mss 1200",
	} {
		t.Run(name, func(t *testing.T) {
			var options control.Options
			if strings.HasSuffix(name, "fleet") {
				options.Etcd = member.Connect(t, member.FreeURL(t))
			}
			dir := unpack(t, name)
			r := running.StartFrom(t, filepath.Join(dir, "relay.toml"), options)
			for range 2 {
				running.Await(t, "the trial to go back", func() bool { return r.Changes.Reloads().ConfirmBy.IsZero() })
				got := fmt.Sprintf("%d bindings, %d blocks, %d limits, drained %v, tcp_mss %d",
					len(r.Bound()), r.Overrides.Count(api.Block), r.Overrides.Count(api.Limit), r.Drain.IsOn(),
					r.State().Config.Domains[1].TCPMSS)
				if got != want {
					t.Fatalf("got  %s\nwant %s", got, want)
				}
				if name == "ebbe4ed-trial" {
					break
				}
				r.Restart(t)
			}
			if left, _ := filepath.Glob(dir + "/state/*.json*"); len(left) > 0 {
				t.Error("it left", left)
			}
		})
	}
}

func TestAKillDuringTheMigrationLosesNothing(t *testing.T) {
	for _, name := range []string{"0d4d4e0", "ebbe4ed-trial", "ebbe4ed-fleet"} {
		want := dump(unpack(t, name) + "/state")
		if len(want) == 0 {
			t.Fatal(name, "has nothing to migrate")
		}
		for round := range 14 {
			dir := unpack(t, name) + "/state"
			relay := exec.Command(os.Args[0])
			relay.Env = append(os.Environ(), folderVariable+"="+dir)
			out := must(relay.StdoutPipe())
			must(0, relay.Start())
			must(out.Read(make([]byte, 1)))
			time.Sleep(time.Duration(round*round) * 80 * time.Microsecond)
			_ = relay.Process.Kill()
			_ = relay.Wait()
			before := dump(dir)
			must(state.Open(dir)).Flush()
			if after := dump(dir); !maps.Equal(before, want) || !maps.Equal(after, want) {
				t.Fatalf("%s, round %d: got\n%q\nand then\n%q\nwant\n%q", name, round, before, after, want)
			}
		}
	}
}

func TestAnOldFileThatIsDamagedIsNotTakenForAnEmptyOne(t *testing.T) {
	for _, c := range [][2]string{
		{"blocks.json", ""}, {"blocks.json", "[{"}, {"blocks.json", "[{}]"}, {"limits.jsonl", "{}\nnonsense\n"},
		{"shared.json", `{"domain":`}, {"state.db", "junk"},
	} {
		path := filepath.Join(t.TempDir(), c[0])
		must(0, os.WriteFile(path, []byte(c[1]), 0o600))
		if _, err := state.Open(filepath.Dir(path)); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: got %v, want an error that names the file", c, err)
		}
	}
}

func TestALimitThatWasNeverAcknowledgedIsLeftOut(t *testing.T) {
	dir := t.TempDir()
	const line = `{"add":[{"subscriber":"3fff:%d::/56","bits_per_second":8000}]}`
	must(0, os.WriteFile(dir+"/limits.jsonl", fmt.Appendf(nil, line+"\n"+line, 1, 2), 0o600))
	if all := dump(dir); len(all) != 1 || all["override/limit/own/3fff:1::/56"] == "" {
		t.Error(all)
	}
}

func TestADamagedValueAndALaterFormatAreRefused(t *testing.T) {
	dir := t.TempDir()
	db := must(state.Open(dir))
	must(0, db.Commit(state.Changes{state.RelayID: "some name"}))
	path := filepath.Join(dir, "state.db")
	must(0, os.WriteFile(path, bytes.ReplaceAll(must(os.ReadFile(path)), []byte("some"), []byte("same")), 0o600))
	if err := db.Get(state.RelayID, new(string)); !strings.Contains(fmt.Sprint(err), "fails its checksum") {
		t.Error(err)
	}
	must(0, db.Commit(state.Changes{"version": 99}))
	if _, err := state.Open(dir); !strings.Contains(fmt.Sprint(err), "run the newer release") {
		t.Error(err)
	}
}

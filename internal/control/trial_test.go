package control_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/testkit/fakeclock"
	"softwired/internal/testkit/running"
)

func TestAReloadGoesBackUnlessItIsConfirmed(t *testing.T) {
	now := fakeclock.New(time.Now())
	file := filepath.Join(t.TempDir(), "bindings.csv")
	bind := func(holder string) {
		if err := os.WriteFile(file, []byte("ipv4,ipv6\n100.64.9.9,3fff::"+holder+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	bind("1")
	text := running.Config + "bindings_file = \"" + file + "\"\n"
	r := running.StartWith(t, text, control.Options{Clock: now.Read})
	first := r.State().Fingerprint
	bound := current(r)
	try := func(holder string) {
		bind(holder)
		r.Write(t, text+"tcp_mss = 120"+holder)
		if result, err := r.Reload(5 * time.Minute); err != nil || result.ConfirmBy.IsZero() {
			t.Fatal(result, err)
		}
	}
	try("2")
	try("3")
	add(t, r, binding(1, 1))
	now.SetWrongBy(time.Hour)
	time.Sleep(300 * time.Millisecond)
	if r.State().Fingerprint == first {
		t.Fatal("a step of the clock ended the trial")
	}
	now.Pass(5 * time.Minute)
	running.Await(t, "the way back", func() bool { return strings.Contains(r.Reloads().LastError, "went back") })
	if got := current(r); r.State().Fingerprint != first || len(got) != 2 || !slices.Contains(got, bound[0]) {
		t.Errorf("it has %v, and had %v", got, bound)
	}
	if _, err := r.Confirm(); api.KindOf(err) != api.Conflict {
		t.Error("a late confirmation gave", err)
	}

	try("4")
	if _, err := r.Confirm(); err != nil {
		t.Fatal(err)
	}
	now.Pass(time.Hour)
	time.Sleep(300 * time.Millisecond)
	if r.State().Config.Domains[1].TCPMSS != 1204 {
		t.Error("it went back although it was confirmed")
	}
}

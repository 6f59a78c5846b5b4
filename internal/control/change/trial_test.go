package change_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/testkit/fakeclock"
	"softwired/internal/testkit/running"
)

func TestAReloadGoesBackUnlessItIsConfirmed(t *testing.T) { synctest.Test(t, goesBackUnlessConfirmed) }

func goesBackUnlessConfirmed(t *testing.T) {
	clock, wrongBy := fakeclock.InBubble()
	file := filepath.Join(t.TempDir(), "bindings.csv")
	bind := func(holder string) {
		if err := os.WriteFile(file, []byte("ipv4,ipv6\n100.64.9.9,3fff::"+holder+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	bind("1")
	text := running.Config + "bindings_file = \"" + file + "\"\n"
	r := running.StartIdle(t, text, control.Options{Clock: clock})
	first := r.State().Fingerprint
	bound := r.Bound()
	try := func(holder string) {
		bind(holder)
		r.Write(t, text+"tcp_mss = 120"+holder)
		if result, err := r.Changes.Reload(api.How{}, 5*time.Minute); err != nil || result.ConfirmBy.IsZero() {
			t.Fatal(result, err)
		}
	}
	try("2")
	try("3")
	r.Add(t, running.Binding(1, 1))
	wrongBy.Store(int64(time.Hour))
	time.Sleep(2 * time.Minute)
	r.Restart(t)
	time.Sleep(3*time.Minute - time.Second)
	if r.State().Fingerprint == first {
		t.Fatal("a step of the clock or a restart ended the trial")
	}
	time.Sleep(2 * time.Second)
	if said := r.Changes.Reloads().LastError; !strings.Contains(said, "went back") {
		t.Errorf("the status says %q", said)
	}
	if got := r.Bound(); r.State().Fingerprint != first || len(got) != 2 || !slices.Contains(got, bound[0]) {
		t.Errorf("it has %v, and had %v", got, bound)
	}
	if _, err := r.Changes.Confirm(); api.KindOf(err) != api.Conflict {
		t.Error("a late confirmation gave", err)
	}

	try("4")
	if _, err := r.Changes.Confirm(); err != nil {
		t.Fatal(err)
	}
	time.Sleep(6 * time.Minute)
	if r.State().Config.Domains[1].TCPMSS != 1204 {
		t.Error("it went back although it was confirmed")
	}
}

func TestTheWayBackStaysOpenAndWhatWentBackStaysOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clock, _ := fakeclock.InBubble()
		r := running.StartIdle(t, running.Config, control.Options{Clock: clock})
		first := r.State().Fingerprint
		const more = "[[domain]]\nname = \"new\"\nmode = \"lw4o6\"\nbr_address = \"3fff:fe::1\"\n"
		r.Write(t, running.Config+more)
		if _, err := r.Changes.Reload(api.How{}, time.Minute); err != nil {
			t.Fatal(err)
		}
		b := running.Binding(1, 1)
		b.Domain = "new"
		b.IPv4 = [4]byte{198, 18, 0, 1}
		r.Add(t, b)
		r.Write(t, "[dpdk]\nidle_sleep = \"1ms\"\n"+running.Config+more) // which only a restart can change
		r.Restart(t)
		time.Sleep(2 * time.Minute)
		for range 2 {
			if r.State().Fingerprint != first || !strings.Contains(r.Changes.Fault(), "rolled back") {
				t.Fatalf("it has %s and not %s; %q, %q", r.State().Fingerprint, first, r.Changes.Fault(),
					r.Changes.Problem())
			}
			r.Restart(t)
		}
		if _, err := r.Changes.Reload(api.How{}, 0); err != nil || len(r.Bound()) != 1 || r.Changes.Fault() != "" {
			t.Errorf("a reload that asks for it gave %v, %v, %q", err, r.Bound(), r.Changes.Fault())
		}
	})
}

package blocklist

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
)

func TestBlocksOutlastARestartUntilTheyEnd(t *testing.T) {
	dir := t.TempDir()
	now := time.Now()
	lasting := api.Block{Subscriber: netip.MustParsePrefix("2001:db8:1::/56")}
	brief := api.Block{Subscriber: netip.MustParsePrefix("2001:db8:2::/56"), Until: now.Add(time.Hour)}
	change := func(remove, add []api.Block) List {
		l, err := Open(dir)
		if err == nil {
			_, err = l.Change(remove, add, now)
		}
		if err == nil {
			l, err = Open(dir)
		}
		if err != nil {
			t.Fatal(err)
		}
		return l
	}
	expect := func(got []netip.Prefix, want ...netip.Prefix) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	l := change(nil, []api.Block{lasting, brief})
	expect(l.Prefixes(now), lasting.Subscriber, brief.Subscriber)
	expect(l.Prefixes(brief.Until), lasting.Subscriber)
	expect(change([]api.Block{lasting}, []api.Block{brief}).Prefixes(now), brief.Subscriber)
}

func TestADamagedFileIsNotTakenForAnEmptyOne(t *testing.T) {
	for _, text := range []string{"", "[{", "[{}]"} {
		path := filepath.Join(t.TempDir(), "blocks.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Open(filepath.Dir(path)); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: got %v, want an error that names the file", text, err)
		}
	}
}

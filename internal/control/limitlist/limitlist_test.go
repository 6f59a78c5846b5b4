package limitlist

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
)

var now = time.Unix(1_800_000_000, 0)

func limit(number int, rate uint64) (l api.Limit) {
	l.Subscriber = netip.MustParsePrefix(fmt.Sprintf("3fff:%x:%x::/56", number>>8, number&255))
	l.BitsPerSecond = rate
	return l
}

func add(t *testing.T, l *List, limits ...api.Limit) Rates {
	t.Helper()
	rates, err := l.Change(&Change{Add: limits}, now)
	if err != nil {
		t.Fatal(err)
	}
	return rates
}

func open(t *testing.T, dir string) (*List, Rates) {
	t.Helper()
	l, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	return l, l.Review(now)
}

func sizeOf(dir string) int64 {
	info, _ := os.Stat(filepath.Join(dir, "limits.jsonl"))
	return info.Size()
}

func TestOneMoreAmongAHundredThousandIsOneMoreLine(t *testing.T) {
	dir := t.TempDir()
	l, _ := open(t, dir)
	var many []api.Limit
	for i := range 100_000 {
		many = append(many, limit(i, 8000))
	}
	add(t, l, many...)
	before := sizeOf(dir)
	if changed := add(t, l, limit(7, 9000)); len(changed) != 1 || sizeOf(dir)-before > 200 {
		t.Errorf("%v took %d bytes", changed, sizeOf(dir)-before)
	}
	if _, rates := open(t, dir); len(rates) != 100_000 || rates[many[7].Subscriber] != 9000 {
		t.Errorf("%d came back", len(rates))
	}
}

func TestTheFileDoesNotGrowWithoutEnd(t *testing.T) {
	dir := t.TempDir()
	l, _ := open(t, dir)
	var some []api.Limit
	for i := range 500 {
		some = append(some, limit(i, 8000))
	}
	add(t, l, some...)
	first := sizeOf(dir)
	for range 50 {
		add(t, l, some...)
	}
	if sizeOf(dir) > 10*first {
		t.Errorf("it grew from %d to %d bytes", first, sizeOf(dir))
	}
}

func TestALineThatWasCutShortIsLeftOutAndADamagedOneRefused(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "limits.jsonl")
	l, _ := open(t, dir)
	add(t, l, limit(1, 8000))
	add(t, l, limit(2, 8000), limit(3, 8000), limit(4, 8000))
	_ = os.Truncate(path, sizeOf(dir)-5)
	l, _ = open(t, dir)
	add(t, l, limit(5, 8000))
	if _, rates := open(t, dir); len(rates) != 2 {
		t.Error(rates)
	}
	_ = os.WriteFile(path, []byte("{}\nnonsense\n"), 0o600)
	if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Error(err)
	}
}

func TestWhatCannotBeStoredIsRefusedUnlessTheClusterHasIt(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	l, _ := open(t, dir)
	_ = os.WriteFile(dir, nil, 0o600)
	if _, err := l.Change(&Change{Add: []api.Limit{limit(1, 8000)}}, now); api.KindOf(err) != api.DiskFull {
		t.Fatal(err)
	}
	l.Adopt(&Change{Add: []api.Limit{limit(2, 8000)}}, now)
	_ = os.Remove(dir)
	add(t, l, limit(3, 8000))
	if _, rates := open(t, dir); len(rates) != 2 || rates[limit(1, 0).Subscriber] != 0 {
		t.Error(rates)
	}
}

func TestALocalLimitCoversTheClustersUntilItEnds(t *testing.T) {
	l, _ := open(t, t.TempDir())
	shared, local := limit(1, 8000), limit(1, 9000)
	shared.Version = 1
	local.Until = now.Add(time.Minute)
	if got := add(t, l, local, shared); !maps.Equal(got, Rates{local.Subscriber: 9000}) {
		t.Error(got)
	}
	if got := l.Review(local.Until); !maps.Equal(got, Rates{local.Subscriber: 8000}) {
		t.Error(got)
	}
}

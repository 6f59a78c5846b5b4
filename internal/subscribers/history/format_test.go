package history

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/testkit/fakeclock"
	"softwired/internal/testkit/sample"
	"softwired/rules"
)

// version1 returns a state_dir that a running relay of release 0d4d4e0 left. It had a domain of each mode.
// One reload moved every rule and every binding of the config, and one run-time binding changed hands.
func version1(t *testing.T) (dir string) {
	dir = t.TempDir()
	for _, name := range []string{"history.db", "bindings.db"} {
		packed := must(os.ReadFile(filepath.Join("testdata/version1", name+".gz")))
		data := must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(packed)))))
		must(0, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir
}

// openVersion1 opens it a few days after it was made.
func openVersion1(dir string, s *store.Store, write bool) *History {
	now := fakeclock.New(time.Date(2026, 12, 30, 0, 0, 0, 0, time.UTC))
	return must(Open(Options{Dir: dir, Store: s, Keep: 1000 * time.Hour, Clock: now.Read, ReadOnly: !write}))
}

func expectAnswersOfVersion1(t *testing.T, h *History) {
	t.Helper()
	lines := strings.Split(strings.TrimSpace(string(must(os.ReadFile("testdata/version1/answers.txt")))), "\n")[1:]
	if len(lines) < 2*len(sample.Modes) {
		t.Fatalf("there are only %d answers", len(lines))
	}
	for _, line := range lines {
		// That release counted two ports past the last range of dIVI-pd.
		line = strings.Replace(line, ":24 6449", ":24 6447", 1)
		words := strings.Fields(line)
		at := must(time.Parse(time.RFC3339, words[0]))
		query := netip.MustParseAddrPort(words[1])
		port := int(query.Port())
		s := must(must(h.At(&sync.Mutex{}, query.Addr(), port, at)).holder(query.Addr(), port))
		if got := fmt.Sprint(words[0], " ", words[1], " ", s.OuterAddress, " ", s.Ports.Count()); got != line {
			t.Errorf("got  %s\nwant %s", got, line)
		}
	}
}

func TestVersion1IsAnsweredAsItWas(t *testing.T) {
	dir := version1(t)
	s := must(store.Open(dir))
	defer s.Close()
	for _, step := range []struct {
		name    string
		write   bool
		version int64
	}{{"read only", false, 1}, {"migrated", true, 2}, {"opened again", false, 2}} {
		t.Run(step.name, func(t *testing.T) {
			h := openVersion1(dir, s, step.write)
			defer h.Close()
			if h.version != step.version {
				t.Errorf("the file has version %d, want %d", h.version, step.version)
			}
			expectAnswersOfVersion1(t, h)
		})
	}
}

func TestAMigrationThatFailsLosesNothing(t *testing.T) {
	dir := version1(t)
	s := must(store.Open(dir))
	defer s.Close()
	h := openVersion1(dir, s, false)
	h.Close()
	h.db = must(bbolt.Open(filepath.Join(dir, "history.db"), 0o600, nil))
	defer h.Close()
	if h.update(func(*bbolt.Tx) error { return io.ErrShortWrite }) == nil || h.version != 1 {
		t.Fatalf("it went on to version %d", h.version)
	}
	expectAnswersOfVersion1(t, h)
}

func TestTheStoredFormIsTheDocumentedOne(t *testing.T) {
	const want = `[{"name":"home","mode":"map-t","dmr":"2001:db8:ffff::/64","rule":[` +
		`{"ipv4_prefix":"192.0.2.0/24","ipv6_prefix":"2001:db8::/40","ea_length":16,"psid_offset":6}]}]`
	domains := must(decodeDomains([]byte(want), version))
	domains[0].TCPMSS = 1200 // it moves nobody
	if got := string(encodeDomains(domains)); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestStoredDomainsMapAsTheyDid(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 1))
		domains := sample.Domains(random, sample.Modes...)
		stored := must(decodeDomains(encodeDomains(domains), version))
		for i := range stored {
			stored[i].Bindings = domains[i].Bindings
		}
		before, after := must(rules.Build(domains)), must(rules.Build(stored))
		for i := range 20 * len(domains) {
			query := sample.Subscriber(random, &domains[i%len(domains)])
			want, _ := before.Holder(query.Addr(), int(query.Port()))
			if got, _ := after.Holder(query.Addr(), int(query.Port())); !reflect.DeepEqual(got, want) {
				t.Fatalf("%s: got %+v, want %+v", query, got, want)
			}
		}
	}
}

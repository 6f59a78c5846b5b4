package store

import (
	"bytes"
	"compress/gzip"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// three has a record of each shape, in the order of their keys.
var three = []bindings.Record{
	{
		Domain:  "lw",
		Source:  bindings.FromAPI,
		Binding: rules.Binding{IPv4: [4]byte{192, 0, 2, 1}, IPv6: [16]byte{0x3f, 0xff, 15: 1}},
	},
	{
		Domain: "lw",
		Source: bindings.FromImport,
		Binding: rules.Binding{
			IPv4:       [4]byte{192, 0, 2, 2},
			IPv6:       [16]byte{0x3f, 0xff, 15: 2},
			PSID:       5,
			PSIDLength: 6,
			BRAddress:  [16]byte{0x3f, 0xfe, 15: 9},
		},
	},
	{
		Domain:  "other",
		Source:  bindings.FromDHCP,
		Binding: rules.Binding{IPv4: [4]byte{192, 0, 2, 3}, IPv6: [16]byte{0x3f, 0xff, 15: 3}},
		Expires: 1e9,
		Client:  bindings.Client{Hardware: 7, ID: 8},
	},
}

func adding(records []bindings.Record) bindings.Changes {
	return bindings.Changes{
		Len: len(records), At: func(i int) bindings.Change { return bindings.Change{Record: records[i]} },
	}
}

func all(s *Store) (records []bindings.Record) {
	_ = s.Each(bindings.Key{}, func(r *bindings.Record) bool {
		records = append(records, *r)
		return true
	})
	return records
}

// The file was written by the first release, and must open in every later one.
func TestVersion1Opens(t *testing.T) {
	dir := t.TempDir()
	unpacked := must(io.ReadAll(must(gzip.NewReader(must(os.Open("testdata/version1.db.gz"))))))
	_ = os.WriteFile(filepath.Join(dir, "bindings.db"), unpacked, 0o600)
	s := must(Open(dir))
	defer s.Close()
	if !reflect.DeepEqual(all(s), three) || s.Mark() != (Mark{Cluster: "name v1", Revision: 42}) ||
		len(must(s.Expired(1e9, 9))) != 1 {
		t.Errorf("got %+v, %+v", all(s), s.Mark())
	}
}

func TestIndexesFollowTheRecords(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	s := must(Open(dir))
	if _, err := os.Stat(dir); err == nil {
		t.Error("the folder was made before there was a binding")
	}
	renewed := three[2]
	renewed.Expires *= 2
	must(0, s.Write(adding(append(slices.Clone(three), renewed)), Mark{}))
	s.Close()

	s = must(Open(dir))
	defer s.Close()
	for client, want := range map[bindings.Client]int{{ID: 8}: 1, {Hardware: 7}: 1, {Hardware: 7, ID: 9}: 0, {}: 0} {
		if got := must(s.LeasesOf(client)); len(got) != want {
			t.Errorf("%+v has %v", client, got)
		}
	}
	early := must(s.Expired(2e9-1, 9))
	late := must(s.Expired(2e9, 9))
	if len(early) != 0 || len(late) != 1 {
		t.Errorf("expired: %v, then %v", early, late)
	}
	must(0, s.Write(bindings.These(bindings.Change{Record: three[2], Removal: "gone"}), Mark{}))
	if s.Len() != 2 || len(must(s.Expired(3e9, 9))) != 0 || len(must(s.LeasesOf(bindings.Client{ID: 8}))) != 0 {
		t.Errorf("after the removal: %+v", all(s))
	}
	if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), "another process has it open") {
		t.Error(err)
	}
}

func TestDamageIsNeverMisreadOrTouched(t *testing.T) {
	dir := t.TempDir()
	many := make([]bindings.Record, 2000)
	for i := range many {
		many[i] = three[i%3]
		many[i].IPv4 = [4]byte{100, 64, byte(i >> 8), byte(i)}
	}
	s := must(Open(dir))
	must(0, s.Write(adding(many), Mark{}))
	s.Close()
	good := must(os.ReadFile(s.path))
	random := rand.New(rand.NewPCG(1, 1))
	refused := 0
	good = good[:len(bytes.TrimRight(good, "\x00"))|4095+1]

	for round := range 200 {
		dir := t.TempDir()
		bad := slices.Clone(good)
		at := random.IntN(len(bad))
		switch round % 4 {
		case 0:
			bad = bad[:at*min(round, 1)]
		case 1:
			clear(bad[at&^4095:][:4096])
		case 2:
			bad[at&^4095+random.IntN(80)] ^= 1 << random.IntN(8) // in a page's header
		default:
			bad[at] ^= 1 << random.IntN(8)
		}
		path := filepath.Join(dir, "bindings.db")
		_ = os.WriteFile(path, bad, 0o600)
		s, err := Open(dir)
		if err == nil {
			if !reflect.DeepEqual(all(s), many) {
				t.Fatalf("round %d: it opened with %d bindings", round, len(all(s)))
			}
			s.Close()
			continue
		}
		refused++
		if !strings.HasPrefix(err.Error(), path) || !bytes.Equal(must(os.ReadFile(path)), bad) {
			t.Fatalf("round %d: %v, or the file was changed", round, err)
		}
	}
	if refused < 100 {
		t.Errorf("only %d were refused", refused)
	}
}

func TestANewerStoreIsRefused(t *testing.T) {
	dir := t.TempDir()
	s := must(Open(dir))
	must(0, s.Write(adding(three), Mark{}))
	must(0, s.db.Update(func(tx *bbolt.Tx) error {
		return tx.Bucket(metaBucket).Put([]byte("version"), be.AppendUint64(nil, Version+1))
	}))
	s.Close()
	if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), "format version 3") {
		t.Error(err)
	}
}

func TestAStoreKeepsVersionOneUntilItHasACustomer(t *testing.T) {
	dir := t.TempDir()
	r := bindings.Record{Domain: "lw"}
	r.IPv4 = [4]byte{192, 0, 2, 1}
	for i, customer := range []string{"", "Ann"} {
		r.Customer = customer
		s := must(Open(dir))
		must(0, s.Write(bindings.These(bindings.Change{Record: r}), Mark{}))
		s.Close()
		s = must(Open(dir))
		if got := must(s.Get(bindings.KeyOf(&r.Binding))); *got != r || s.version != int64(1+i) {
			t.Errorf("%+v in version %d", got, s.version)
		}
		s.Close()
	}
}

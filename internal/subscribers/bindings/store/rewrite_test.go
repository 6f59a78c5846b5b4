package store

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"softwired/internal/subscribers/bindings"
)

// manyLeases are too many for one transaction. They come after three, and seven share each address.
func manyLeases() []bindings.Record {
	many := make([]bindings.Record, 2*maxAtOnce+9)
	for i := range many {
		r := &many[i]
		*r = three[2]
		r.IPv4 = [4]byte{198, 18, byte(i / 7 >> 8), byte(i / 7)}
		r.PSID = uint16(i % 7)
		r.PSIDLength = 3
		r.Client = bindings.Client{ID: uint64(100 + i)}
	}
	return many
}

func withThree(t *testing.T) (*Store, string) {
	dir := t.TempDir()
	s := must(Open(dir))
	t.Cleanup(s.Close)
	must(0, s.Write(adding(three), Mark{}))
	return s, dir
}

func TestALargeWriteIsStoredWhole(t *testing.T) {
	many := manyLeases()
	mark := Mark{Cluster: "c", Revision: 7}
	for name, c := range map[string]struct {
		prepare func(path string) error
		copied  bool
	}{
		"on a copy":               {func(string) error { return nil }, true},
		"past a crash's leavings": {func(path string) error { return os.Link(path, path+".new") }, true},
		"where no copy can be made": {
			func(path string) error { return os.MkdirAll(path+".new/in the way", 0o700) }, false,
		},
		"through a symbolic link": {func(path string) error {
			must(0, os.Rename(path, path+".real"))
			return os.Symlink(path+".real", path)
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			s, dir := withThree(t)
			must(0, os.Chmod(s.path, 0o640))
			must(0, c.prepare(s.path))
			before := must(os.Stat(s.path))
			mode := must(os.Lstat(s.path)).Mode()
			began := s.Began()
			must(0, s.Write(adding(many), mark))
			after := must(os.Stat(s.path))
			if os.SameFile(before, after) == c.copied || after.Mode() != 0o640 ||
				must(os.Lstat(s.path)).Mode() != mode {
				t.Errorf("it is the same file: %v, with mode %v", os.SameFile(before, after), after.Mode())
			}
			if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), "another process has it open") {
				t.Error("the lock is gone:", err)
			}
			must(0, s.Write(bindings.These(bindings.Change{Record: three[0], Removal: "gone"}), mark))
			s.Close()

			s = must(Open(dir))
			defer s.Close()
			if !reflect.DeepEqual(all(s), slices.Concat(three[1:], many)) || s.Mark() != mark || s.Began() != began {
				t.Fatalf("%d records, %+v, and the log began at %d, not %d", s.Len(), s.Mark(), s.Began(), began)
			}
			last := many[maxAtOnce-1] // of the first part, were its address not kept together
			var times []int64
			must(0, s.Past(last.IPv4, 0, func(e *Event) bool {
				times = append(times, e.At)
				return true
			}))
			if len(times) != 7 || times[0] != times[6] || len(must(s.LeasesOf(last.Client))) != 1 {
				t.Errorf("the address's events are at %v, or its lease is not indexed", times)
			}
		})
	}
}

func TestALargeWriteThatIsCutShortLeavesNothing(t *testing.T) {
	s, dir := withThree(t)
	many := manyLeases()
	crashed := t.TempDir()
	asked := 0
	err := s.Write(bindings.Changes{Len: len(many), At: func(i int) bindings.Change {
		if i == len(many)-1 {
			asked++
			if asked == 2 { // the first was to sort them
				must(0, os.CopyFS(crashed, os.DirFS(dir)))
			}
			if asked >= 2 {
				panic("a fault in the last part")
			}
		}
		return bindings.Change{Record: many[i]}
	}}, Mark{})
	restarted := t.TempDir() // a store that has met a fault is not used again
	must(0, os.CopyFS(restarted, os.DirFS(dir)))
	s = must(Open(restarted))
	defer s.Close()
	if !errors.Is(err, ErrDamaged) || !reflect.DeepEqual(all(s), three) || len(must(os.ReadDir(dir))) != 1 {
		t.Errorf("after a fault: %v, %d records, and the files %v", err, len(all(s)), must(os.ReadDir(dir)))
	}

	must(os.Stat(filepath.Join(crashed, "bindings.db.new")))
	again := must(Open(crashed))
	defer again.Close()
	if !reflect.DeepEqual(all(again), three) || len(must(os.ReadDir(crashed))) != 1 {
		t.Errorf("after a crash: %d records, and the files %v", again.Len(), must(os.ReadDir(crashed)))
	}
}

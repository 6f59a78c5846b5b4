package boltfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"
)

func TestAFileIsMadeWholeOrNotAtAllAndOnlyOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state", "a.db")
	if err := Create(path, func(*bbolt.Tx) error { return io.EOF }); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
	if _, _, err := Open(path, bbolt.Options{}); !errors.Is(err, fs.ErrNotExist) {
		t.Error("after a failure:", err)
	}
	if first, second := Create(path), Create(path); first != nil || !errors.Is(second, fs.ErrExist) {
		t.Error(first, second)
	}
}

func TestAFileThatIsCutShortIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.db")
	var g Guard
	if err := errors.Join(Create(path), CheckHeaders(path), g.Check(path)); err != nil {
		t.Fatal(err)
	}
	_ = os.Truncate(path, 9000)
	err := g.Use(path, func() error { return nil })
	if !strings.Contains(fmt.Sprint(err), "cut short") || CheckHeaders(path) == nil {
		t.Error(err)
	}
}

package store

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
)

// ErrDamaged is the kind of error for a file that has gone bad while it was open.
var ErrDamaged = errors.New("the store is damaged")

// A Watched is a file that bbolt has open, as it was when it was last looked at.
type Watched struct {
	info  os.FileInfo
	fault error
}

// Check returns an error if the file has been cut short, removed or replaced since the first call.
// bbolt would panic on it, and may then hold its own locks for good.
func (w *Watched) Check(path string) error {
	info, err := os.Stat(path)
	switch {
	case w.fault != nil:
	case err != nil || w.info != nil && !os.SameFile(info, w.info):
		w.fault = errors.New("it was removed or replaced while it was in use")
	case w.info != nil && info.Size() < w.info.Size():
		w.fault = errors.New("it was cut short while it was in use")
	default:
		w.info = info
	}
	return w.fault
}

// Use runs f if the file is sound. It turns the library's panics and faults on a damaged one into an error,
// after which the file is left alone.
func (w *Watched) Use(path string, f func() error) (err error) {
	if err := w.Check(path); err != nil {
		return err
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			w.fault = errors.New("a page cannot be read")
			err = w.fault
		}
	}()
	return f()
}

// OpenUnlocked opens a database to read, if no process has it open to write, and keeps none from opening it later.
func OpenUnlocked(path string, mapSize int) (*bbolt.DB, error) {
	var file *os.File
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{
		Timeout: time.Second, ReadOnly: true, PreLoadFreelist: true, InitialMmapSize: mapSize,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if err == nil {
		_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) // at worst, the lock stays
	}
	return db, err
}

func (s *Store) guard(f func() error) error {
	err := s.file.Use(s.path, f)
	return cmp.Or(s.Check(), err)
}

// Check returns an ErrDamaged if the file has gone bad.
func (s *Store) Check() error {
	if s.db == nil && s.file.fault == nil || s.file.Check(s.path) == nil {
		return nil
	}
	return damage{s.path, s.file.fault}
}

type damage struct {
	path  string
	cause error
}

func (damage) Unwrap() error { return ErrDamaged }

func (d damage) Error() string {
	return fmt.Sprintf("%s: the store is damaged (%v), so no binding can change; move the file away and "+
		"restart the relay, and then, unless it is in a cluster, import a backup",
		d.path, d.cause)
}

// Package boltfile makes, opens and guards the bbolt files of state_dir. The library trusts its file, so on its own it
// would panic on a damaged one, and take an empty one for new.
package boltfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// ErrInUse is the error for a file that another process has open.
var ErrInUse = errors.New("another process has it open")

// Open opens a database that exists, and returns its file too. It waits a moment for any other process to close it.
func Open(path string, options bbolt.Options) (db *bbolt.DB, file *os.File, err error) {
	options.Timeout = time.Second
	options.PreLoadFreelist = true
	options.OpenFile = func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
		file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
		return file, err
	}
	db, err = bbolt.Open(path, 0o600, &options)
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrInUse
	}
	return db, file, err
}

// OpenUnlocked opens a database to read, if no process has it open to write, and keeps none from opening it later.
func OpenUnlocked(path string, mapSize int) (*bbolt.DB, error) {
	db, file, err := Open(path, bbolt.Options{ReadOnly: true, InitialMmapSize: mapSize})
	if err == nil {
		Unlock(file)
	}
	return db, err
}

// Unlock lets other processes open a database's file.
func Unlock(file *os.File) { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) } // at worst, the lock stays

// Create builds a database under another name, with some transactions, so that a crash cannot leave half of one.
func Create(path string, transactions ...func(*bbolt.Tx) error) error {
	dir := filepath.Dir(path)
	draft := path + ".new"
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	_ = os.Remove(draft) // a crash may have left one
	defer os.Remove(draft)
	db, err := bbolt.Open(draft, 0o600, &bbolt.Options{Timeout: time.Second})
	if err != nil {
		return err
	}
	defer db.Close()
	for _, transaction := range transactions {
		if err := db.Update(transaction); err != nil {
			return err
		}
	}
	// Unlike a rename, this fails if another process has made one.
	if err := os.Link(draft, path); err != nil {
		return err
	}
	return errors.Join(SyncFolder(dir), SyncFolder(filepath.Dir(dir)))
}

// SyncFolder makes the names in a folder last.
func SyncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}

// CheckHeaders wants both of bbolt's headers whole. Given one, the library would go on from it,
// and could forget the last change in silence.
func CheckHeaders(path string) error {
	const start, pageSizeAt, pagesAt, sumAt = 16, 8, 40, 56
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	header := make([]byte, sumAt+8)
	native := binary.NativeEndian
	for page, at := 0, int64(start); page < 2; page++ {
		if _, err := file.ReadAt(header, at); err != nil {
			return errors.New("it is cut short")
		}
		sum := fnv.New64a()
		pageSize := int64(native.Uint32(header[pageSizeAt:]))
		sum.Write(header[:sumAt])
		if sum.Sum64() != native.Uint64(header[sumAt:]) {
			return errors.New("a header fails its checksum")
		}
		if info, err := file.Stat(); err == nil && info.Size() < pageSize*int64(native.Uint64(header[pagesAt:])) {
			return errors.New("it is cut short")
		}
		at += pageSize
	}
	return nil
}

// IsDiskFull reports whether a write failed for want of room. The library passes some errors on only as text.
func IsDiskFull(err error) bool {
	text := fmt.Sprint(err)
	return strings.Contains(text, syscall.ENOSPC.Error()) || strings.Contains(text, syscall.EDQUOT.Error())
}

// A Guard knows a file that bbolt has open, as it was when it was last looked at.
type Guard struct {
	info  os.FileInfo
	fault error
}

// Check returns an error if the file has been cut short, removed or replaced since the first call.
// bbolt would panic on it, and may then hold its own locks for good.
func (g *Guard) Check(path string) error {
	info, err := os.Stat(path)
	switch {
	case g.fault != nil:
	case err != nil || g.info != nil && !os.SameFile(info, g.info):
		g.fault = errors.New("it was removed or replaced while it was in use")
	case g.info != nil && info.Size() < g.info.Size():
		g.fault = errors.New("it was cut short while it was in use")
	default:
		g.info = info
	}
	return g.fault
}

// Use runs f if the file is sound. It turns the library's panics and faults on a damaged one into an error,
// after which the file is left alone.
func (g *Guard) Use(path string, f func() error) (err error) {
	if err := g.Check(path); err != nil {
		return err
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			g.fault = errors.New("a page cannot be read")
			err = g.fault
		}
	}()
	return f()
}

// Fault returns why the file is left alone, or nil.
func (g *Guard) Fault() error { return g.fault }

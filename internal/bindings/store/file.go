package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"softwired/internal/bindings"
	"softwired/internal/textfile"
)

// Open opens the store in a folder, if there is one, and checks all of it. A store that cannot be
// read is left as it is.
func Open(dir string) (*Store, error) {
	s := &Store{path: filepath.Join(dir, "bindings.db"), logs: true}
	if _, err := os.Stat(s.path); errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	err := s.guard(s.check)
	s.Close()
	if err == nil {
		err = s.guard(func() error { return s.open(s.path, false) })
	}
	if err == nil {
		err = s.guard(s.catchUp)
	}
	var version versionError
	switch {
	case err == nil:
		_, _, _ = s.clearDraft() // it only takes room
		return s, nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s: another process has it open; stop that, or give this relay its own state_dir",
			s.path)
	case errors.Is(err, fs.ErrPermission): // it names subscribers, so wider permissions are no fix
		return nil, fmt.Errorf("%s: permission denied; run as root, or as the user who owns state_dir", s.path)
	case errors.Is(err, syscall.EROFS), errors.Is(err, syscall.ENOTDIR):
		return nil, textfile.Explain(s.path, err)
	case errors.As(err, &version):
		return nil, fmt.Errorf("%s: it has format version %d, and this release reads up to %d; "+
			"run the newer release again", s.path, uint64(version), Version)
	}
	return nil, fmt.Errorf("%s: the store is damaged (%w) and was left untouched; "+
		"restore a backup, or move it away to start with no run-time bindings", s.path, err)
}

type versionError uint64

func (versionError) Error() string { return "unknown format version" }

func (s *Store) open(path string, readOnly bool) (err error) {
	// Address space is free, and growing the map in the middle of an import would copy all of the import.
	const mapSize = 1 << 30
	s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{
		Timeout: time.Second, ReadOnly: readOnly, PreLoadFreelist: true, InitialMmapSize: mapSize,
	})
	return err
}

// guard turns the library's panics and faults on a damaged file into an error.
func (s *Store) guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a page cannot be read: %.100v", cause)
		}
	}()
	return f()
}

func (s *Store) check() error {
	if err := s.checkHeaders(); err != nil {
		return err
	}
	if err := s.open(s.path, true); err != nil {
		return err
	}
	if err := s.db.View(s.readMeta); err != nil {
		return err
	}
	var records, entries uint64
	var last bindings.Key
	ordered := true
	err := s.Each(last, func(r *bindings.Record) bool {
		key := bindings.KeyOf(&r.Binding)
		ordered = string(key[:]) > string(last[:])
		last = key
		records++
		entries += uint64(len(indexKeys(nil, r)))
		return ordered
	})
	if err == nil {
		err = s.scan(indexBucket, nil, func([]byte, *bindings.Record) bool {
			entries--
			return int64(entries) >= 0
		})
	}
	if err == nil && (!ordered || records != s.count || entries != 0) {
		err = fmt.Errorf("it should have %d bindings, and %d can be read", s.count, records)
	}
	return err
}

// checkHeaders wants both of bbolt's headers whole. Given one, the library would go on from it,
// and could forget the last change in silence.
func (s *Store) checkHeaders() error {
	const start, pageSizeAt, pagesAt, sumAt = 16, 8, 40, 56
	file, err := os.Open(s.path)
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

func (s *Store) readMeta(tx *bbolt.Tx) error {
	meta := tx.Bucket(metaBucket)
	if meta == nil || len(meta.Get([]byte("version"))) != 8 {
		return errors.New("it has no format version")
	}
	number := func(name string) uint64 { return be.Uint64(meta.Get([]byte(name))) }
	if version := number("version"); version != Version {
		return versionError(version)
	}
	s.count = number("count")
	s.mark = Mark{Cluster: string(meta.Get([]byte("cluster"))), Revision: int64(number("revision"))}
	if len(meta.Get([]byte("transaction"))) == 8 && number("transaction") == uint64(tx.ID()) {
		s.mark.LastWriter = string(meta.Get([]byte("witness")))
		s.mark.LastWrite = int64(number("witnessed"))
		s.began, s.written = int64(number("began")), int64(number("written"))
	}
	return nil
}

func (s *Store) putMeta(tx *bbolt.Tx, count uint64, mark Mark, now int64) (err error) {
	meta := tx.Bucket(metaBucket)
	if !s.logs {
		s.began = now // the Log lacks this write, so it is whole only from here on
	}
	for name, n := range map[string]int64{
		"version": Version, "count": int64(count), "revision": mark.Revision, "witnessed": mark.LastWrite,
		"began": s.began, "written": now, "transaction": int64(tx.ID()),
	} {
		err = cmp.Or(err, meta.Put([]byte(name), be.AppendUint64(nil, uint64(n))))
	}
	return cmp.Or(err, meta.Put([]byte("cluster"), []byte(mark.Cluster)),
		meta.Put([]byte("witness"), []byte(mark.LastWriter)))
}

// catchUp makes anew what the first release does not keep up, if that wrote to the store last. It adds
// buckets and changes none, so that release can still open the store. On a full disk it is put off
// until the next write.
func (s *Store) catchUp() error {
	if s.db == nil || s.began != 0 {
		return nil
	}
	var held []entry
	err := s.Each(bindings.Key{}, func(r *bindings.Record) bool {
		key := bindings.KeyOf(&r.Binding)
		if r.Source == bindings.FromDHCP {
			held = append(held, entry{slices.Concat(r.IPv6[:], key[:]), true})
		}
		return true
	})
	if err != nil {
		return err
	}
	s.began = time.Now().UnixNano()
	if s.db.Update(func(tx *bbolt.Tx) error {
		_ = tx.DeleteBucket(holderBucket) // there may be none
		holders, errHolders := tx.CreateBucket(holderBucket)
		_, errPast := tx.CreateBucketIfNotExists(pastBucket)
		if err := cmp.Or(errHolders, errPast); err != nil {
			return err
		}
		return cmp.Or(writeEntries(holders, held), s.putMeta(tx, s.count, s.mark, s.began))
	}) != nil {
		s.began = 0
	}
	return nil
}

// create builds the file under another name, so that a crash cannot leave half of one.
func (s *Store) create() error {
	dir := filepath.Dir(s.path)
	draft := s.path + ".new"
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	_ = os.Remove(draft)
	defer os.Remove(draft)
	if err := s.open(draft, false); err != nil {
		return err
	}
	err := s.db.Update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{metaBucket, recordBucket, indexBucket, holderBucket, pastBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		s.began = time.Now().UnixNano()
		return s.putMeta(tx, 0, Mark{}, s.began)
	})
	if err == nil {
		err = os.Link(draft, s.path) // which, unlike a rename, fails if another relay has made one
	}
	if err == nil {
		err = cmp.Or(syncFolder(dir), syncFolder(filepath.Dir(dir)))
	}
	if err != nil {
		s.Close()
		s.db = nil
	}
	return err
}

func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Sync()
}

func (s *Store) explainWrite(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) ||
		strings.Contains(err.Error(), syscall.ENOSPC.Error()) {
		return fmt.Errorf("%s: %w, so nothing was changed; free some space and try again", s.path, bindings.ErrFull)
	}
	return fmt.Errorf("%s: cannot write, so nothing was changed: %w; check the disk and state_dir", s.path, err)
}

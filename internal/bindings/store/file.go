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
	s, err := OpenToRead(dir)
	if err != nil || s.db == nil {
		return s, err
	}
	s.Close()
	err = s.guard(func() error { return s.open(s.path) })
	if err == nil {
		err = s.guard(s.catchUp)
	}
	if err != nil {
		return nil, s.explainOpen(err)
	}
	_, _, _ = s.clearDraft() // it only takes room
	return s, nil
}

// OpenToRead is Open for a store that is not to be written. It keeps no relay from starting,
// so check afterwards that the file has not changed.
func OpenToRead(dir string) (*Store, error) {
	s := &Store{path: filepath.Join(dir, "bindings.db"), logs: true}
	_, err := os.Stat(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	if err == nil {
		err = s.guard(s.check)
	}
	if err != nil {
		s.Close()
		return nil, s.explainOpen(err)
	}
	return s, nil
}

// ErrInUse is the kind of error for a store that another process has open.
var ErrInUse = errors.New("another process has it open")

func (s *Store) explainOpen(err error) error {
	var version versionError
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s: %w; stop that, or give this relay its own state_dir", s.path, ErrInUse)
	case errors.Is(err, fs.ErrPermission): // it names subscribers, so wider permissions are no fix
		return fmt.Errorf("%s: permission denied; run as root, or as the user who owns state_dir", s.path)
	case errors.Is(err, syscall.EROFS), errors.Is(err, syscall.ENOTDIR):
		return textfile.Explain(s.path, err)
	case errors.As(err, &version):
		return fmt.Errorf("%s: it has format version %d, and this release reads up to %d; "+
			"run the newer release again", s.path, uint64(version), Version)
	}
	return fmt.Errorf("%s: the store is damaged (%w) and was left untouched; "+
		"restore a backup, or move it away to start with no run-time bindings", s.path, cmp.Or(s.file.fault, err))
}

type versionError uint64

func (versionError) Error() string { return "unknown format version" }

// Address space is free, and growing the map in the middle of an import would copy all of the import.
// A check maps as much, so that a damaged offset faults there as it would later.
const mapSize = 1 << 30

func (s *Store) open(path string) (err error) {
	s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{
		Timeout: time.Second, PreLoadFreelist: true, InitialMmapSize: mapSize,
	})
	return err
}

func (s *Store) check() error {
	if err := s.checkHeaders(); err != nil {
		return err
	}
	var err error
	if s.db, err = OpenUnlocked(s.path, mapSize); err != nil {
		return err
	}
	if err := s.db.View(s.readMeta); err != nil {
		return err
	}
	var records, entries uint64
	var last bindings.Key
	ordered := true
	err = s.Each(last, func(r *bindings.Record) bool {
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
	version := number("version")
	if version == 0 || version > Version {
		return versionError(version)
	}
	s.version = int64(version)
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
		"version": max(s.version, 1), "count": int64(count), "revision": mark.Revision, "witnessed": mark.LastWrite,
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
	s.began = s.nextStamp()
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
	s.written = max(s.written, s.began)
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
	if err := s.open(draft); err != nil {
		return err
	}
	err := s.db.Update(func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{metaBucket, recordBucket, indexBucket, holderBucket, pastBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		s.began = s.nextStamp()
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
	if errors.Is(err, ErrDamaged) {
		return err
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) ||
		strings.Contains(err.Error(), syscall.ENOSPC.Error()) {
		return fmt.Errorf("%s: %w, so nothing was changed; free some space and try again", s.path, bindings.ErrFull)
	}
	return fmt.Errorf("%s: cannot write, so nothing was changed: %w; check the disk and state_dir", s.path, err)
}

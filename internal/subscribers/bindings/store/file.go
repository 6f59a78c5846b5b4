package store

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"go.etcd.io/bbolt"

	"softwired/internal/api"
	"softwired/internal/store/boltfile"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/sys/textfile"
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

func (s *Store) explainOpen(err error) error {
	var version versionError
	switch {
	case errors.Is(err, boltfile.ErrInUse):
		return fmt.Errorf("%s: %w; stop that, or give this relay its own state_dir", s.path, boltfile.ErrInUse)
	case errors.Is(err, fs.ErrPermission): // it names subscribers, so wider permissions are no fix
		return fmt.Errorf("%s: permission denied; run as root, or as the user who owns state_dir", s.path)
	case errors.Is(err, syscall.EROFS), errors.Is(err, syscall.ENOTDIR):
		return textfile.Explain(s.path, err)
	case errors.As(err, &version):
		return fmt.Errorf("%s: it has format version %d, and this release reads up to %d; "+
			"run the newer release again", s.path, uint64(version), Version)
	}
	return fmt.Errorf("%s: the store is damaged (%w) and was left untouched; "+
		"restore a backup, or move it away to start with no run-time bindings", s.path, cmp.Or(s.file.Fault(), err))
}

type versionError uint64

func (versionError) Error() string { return "unknown format version" }

// Address space is free, and growing the map in the middle of an import would copy all of the import.
// A check maps as much, so that a damaged offset faults there as it would later.
const mapSize = 1 << 30

func (s *Store) open(path string) (err error) {
	s.db, _, err = boltfile.Open(path, bbolt.Options{InitialMmapSize: mapSize})
	return err
}

func (s *Store) check() error {
	if err := boltfile.CheckHeaders(s.path); err != nil {
		return err
	}
	var err error
	if s.db, err = boltfile.OpenUnlocked(s.path, mapSize); err != nil {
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
	// An earlier release leaves the lineage as it is, so that counts only for the transaction that wrote it.
	var lineage *Lineage
	isCurrent := bytes.Equal(meta.Get([]byte("lineage_at")), be.AppendUint64(nil, uint64(tx.ID())))
	if isCurrent && json.Unmarshal(meta.Get([]byte("lineage")), &lineage) == nil {
		s.mark.Earlier = lineage
	}
	return nil
}

func (s *Store) putMeta(tx *bbolt.Tx, count uint64, mark Mark, now int64) error {
	meta := tx.Bucket(metaBucket)
	if !s.logs {
		s.began = now // the Log lacks this write, so it is whole only from here on
	}
	for name, n := range map[string]int64{
		"version": max(s.version, 1), "count": int64(count), "revision": mark.Revision, "witnessed": mark.LastWrite,
		"began": s.began, "written": now, "transaction": int64(tx.ID()), "lineage_at": int64(tx.ID()),
	} {
		if err := meta.Put([]byte(name), be.AppendUint64(nil, uint64(n))); err != nil {
			return err
		}
	}
	if err := meta.Put([]byte("cluster"), []byte(mark.Cluster)); err != nil {
		return err
	}
	lineage, _ := json.Marshal(mark.Earlier) // numbers and text cannot fail
	if err := meta.Put([]byte("lineage"), lineage); err != nil {
		return err
	}
	return meta.Put([]byte("witness"), []byte(mark.LastWriter))
}

// catchUp migrates a store that the first release wrote last, which lacks the holders and the Log. On a full disk
// it is put off until the next write.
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
		if err := writeEntries(holders, held); err != nil {
			return err
		}
		return s.putMeta(tx, s.count, s.mark, s.began)
	}) != nil {
		s.began = 0
	}
	s.written = max(s.written, s.began)
	return nil
}

func (s *Store) create() error {
	err := boltfile.Create(s.path, func(tx *bbolt.Tx) error {
		for _, name := range [][]byte{metaBucket, recordBucket, indexBucket, holderBucket, pastBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		s.began = s.nextStamp()
		return s.putMeta(tx, 0, Mark{}, s.began)
	})
	if err != nil {
		return err
	}
	return s.open(s.path)
}

func (s *Store) explainWrite(err error) error {
	if errors.Is(err, ErrDamaged) {
		return err
	}
	if boltfile.IsDiskFull(err) {
		return api.Errorf(api.DiskFull,
			"%s: the disk is full, so nothing was changed; free some space and try again", s.path)
	}
	return fmt.Errorf("%s: cannot write, so nothing was changed: %w; check the disk and state_dir", s.path, err)
}

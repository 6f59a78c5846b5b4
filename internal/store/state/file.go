package state

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"

	"go.etcd.io/bbolt"

	"softwired/internal/api"
	"softwired/internal/store/boltfile"
)

// A file is state.db itself.
type file struct {
	path  string
	guard boltfile.Guard
	isMet bool // it has been seen, so that its absence is a fault
}

// split returns a key's bucket, and its name within that.
func split(key string) (bucket, name string) {
	bucket, name, _ = strings.Cut(key, "/")
	return bucket, "/" + name
}

func (f *file) exists() bool {
	_, err := os.Stat(f.path)
	f.isMet = f.isMet || err == nil
	return f.isMet || !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

// use has the file open for one transaction.
func (f *file) use(writes bool, transaction func(*bbolt.Tx) error) error {
	if err := boltfile.CheckHeaders(f.path); err != nil {
		return err
	}
	return f.guard.Use(f.path, func() error {
		db, opened, err := boltfile.Open(f.path, bbolt.Options{ReadOnly: !writes})
		if err != nil {
			return err
		}
		defer boltfile.Unlock(opened) // after a panic, the library cannot be asked to close it
		if writes {
			err = db.Update(transaction)
		} else {
			err = db.View(transaction)
		}
		return errors.Join(err, db.Close())
	})
}

// read visits the keys of one bucket.
func (f *file) read(start string, visit func(key string, value []byte) error) error {
	if !f.exists() {
		return nil
	}
	name, _ := split(start)
	return f.explain(f.use(false, func(tx *bbolt.Tx) error {
		bucket := tx.Bucket([]byte(name))
		if bucket == nil {
			return nil
		}
		return bucket.ForEach(func(rest, value []byte) error {
			key := strings.TrimSuffix(name+string(rest), "/")
			end := len(value) - crc32.Size
			if end < 0 || crc32.ChecksumIEEE(value[:end]) != binary.BigEndian.Uint32(value[end:]) {
				return fmt.Errorf("%.100q fails its checksum", key)
			}
			return visit(key, value[:end])
		})
	}))
}

func (f *file) write(changes map[string][]byte) error {
	var err error
	if !f.exists() {
		err = f.create()
	}
	if err == nil {
		err = f.use(true, func(tx *bbolt.Tx) error { return put(tx, changes) })
	}
	if err != nil && !f.exists() && !boltfile.IsDiskFull(err) {
		return fmt.Errorf("%s: %w; check that state_dir can be written", f.path, err)
	}
	return f.explain(err)
}

// create leaves some free pages in the file, so that a drain or a trial can still end when the disk is full.
func (f *file) create() error {
	const spare = "spare"
	return boltfile.Create(f.path,
		func(tx *bbolt.Tx) error { return put(tx, map[string][]byte{spare: make([]byte, 16<<10)}) },
		func(tx *bbolt.Tx) error {
			return put(tx, map[string][]byte{spare: nil, versionKey: fmt.Append(nil, version)})
		})
}

// put goes in the order of the keys, since in any other each insertion would move all that came before it.
func put(tx *bbolt.Tx, changes map[string][]byte) error {
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		bucketName, name := split(key)
		value := changes[key]
		bucket, err := tx.CreateBucketIfNotExists([]byte(bucketName))
		switch {
		case err != nil:
		case value != nil:
			err = bucket.Put([]byte(name), binary.BigEndian.AppendUint32(slices.Clip(value), crc32.ChecksumIEEE(value)))
		case bucketName == key:
			err = tx.DeleteBucket([]byte(bucketName))
		default:
			err = bucket.Delete([]byte(name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *file) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case boltfile.IsDiskFull(err):
		return api.Errorf(api.DiskFull, "%s: the disk is full; make room in state_dir", f.path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: %w; run as root, or as the user who owns state_dir", f.path, fs.ErrPermission)
	case errors.Is(err, boltfile.ErrInUse):
		return api.Errorf(api.Unavailable, "%s: %v; try again, or stop that", f.path, err)
	}
	return fmt.Errorf("%s: %w; check the disk, and if the file is damaged, restore a copy of it, "+
		"or move it away and restart with no blocks or limits", f.path, err)
}

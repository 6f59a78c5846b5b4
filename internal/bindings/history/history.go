// Package history answers who held an address and port at a time in the past. The store logs the changes of
// run-time bindings as it makes them. Those of the config, its rules and its own bindings, are kept here.
package history

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/bindings/store"
)

// A History is the file, and the store that it is read with. It is not safe for concurrent use.
type History struct {
	db    *bbolt.DB
	store *store.Store
	keep  time.Duration

	stored
	unwritten   []*snapshot // for want of room on the disk
	cachedTable cachedTable
	pruning     pruning
}

// stored is what is remembered of the file's contents.
type stored struct {
	version    int64
	began      int64             // nothing is known of the time before
	storeBegan int64             // the store's own, when it was last seen
	digest     int64             // of the config's bindings
	latest     [sha256.Size]byte // the hash of the newest domains, as encodeDomains writes them
}

// Open opens the history in a folder. To write, it starts one if there is none.
func Open(dir string, s *store.Store, keep time.Duration, write bool) (*History, error) {
	h := &History{store: s, keep: keep}
	path := filepath.Join(dir, "history.db")
	err := guard(func() (err error) {
		if write {
			err = os.MkdirAll(dir, 0o700)
		}
		if err == nil {
			h.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: 200 * time.Millisecond, ReadOnly: !write})
		}
		if err == nil && write {
			err = h.db.Update(create)
		}
		if err == nil {
			err = h.db.View(h.readMeta)
		}
		return err
	})
	if err != nil {
		h.Close()
		return nil, fmt.Errorf("%s: %w; check that state_dir is this relay's own and has room, "+
			"and move the file away if it is damaged", path, err)
	}
	if write && h.version < version {
		_ = h.update(func(*bbolt.Tx) error { return nil }) // on a full disk, the next write migrates it
	}
	return h, nil
}

// Interrupt has any history in a folder begin anew when it is next opened, since it is about to miss changes.
func Interrupt(dir string) {
	if _, err := os.Stat(filepath.Join(dir, "history.db")); err != nil {
		return
	}
	if h, err := Open(dir, nil, 0, true); err == nil {
		defer h.Close()
		_ = h.update(func(*bbolt.Tx) error { // one that cannot be written cannot be opened to answer either
			h.began = 0
			return nil
		})
	}
}

// guard turns the library's panics and faults on a damaged file into an error.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a page cannot be read: %.100v", cause)
		}
	}()
	return f()
}

func create(tx *bbolt.Tx) error {
	if tx.Bucket(metaBucket) != nil {
		return nil
	}
	for _, name := range [][]byte{metaBucket, domainsBucket, boundBucket, pastBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return tx.Bucket(metaBucket).Put([]byte("version"), number(version))
}

func (h *History) numbers() map[string]*int64 {
	return map[string]*int64{"version": &h.version, "began": &h.began, "store": &h.storeBegan, "digest": &h.digest}
}

func (h *History) readMeta(tx *bbolt.Tx) error {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return errors.New("it has no format version")
	}
	for name, n := range h.numbers() {
		if value := meta.Get([]byte(name)); len(value) == 8 {
			*n = int64(be.Uint64(value))
		}
	}
	if h.version < 1 || h.version > version {
		return fmt.Errorf("it has format version %d, and this release reads 1 to %d", h.version, version)
	}
	_, value := tx.Bucket(domainsBucket).Cursor().Last()
	if value == nil {
		return nil
	}
	domains, err := h.decodeDomains(value)
	h.latest = sha256.Sum256(encodeDomains(domains))
	return err
}

// update runs f and saves the numbers, or if that fails, leaves them as they were.
func (h *History) update(f func(*bbolt.Tx) error) error {
	before := h.stored
	err := guard(func() error {
		return h.db.Update(func(tx *bbolt.Tx) error {
			if h.version < version {
				if err := h.migrate(tx); err != nil {
					return err
				}
			}
			err := f(tx)
			for name, n := range h.numbers() {
				err = cmp.Or(err, tx.Bucket(metaBucket).Put([]byte(name), number(*n)))
			}
			return err
		})
	})
	if err != nil {
		h.stored = before
		return fmt.Errorf("%s: %w; check the disk", h.db.Path(), err)
	}
	return nil
}

// Close closes the file.
func (h *History) Close() {
	if h.db != nil {
		_ = h.db.Close() // every write was synced
	}
}

// beginning returns the earliest time that can be answered. If the store was replaced, or written by a
// release that keeps no log, that is when its log began again.
func (h *History) beginning(now time.Time) int64 {
	switch began := h.store.Began(); {
	case h.began == 0:
		return now.UnixNano()
	case h.storeBegan == 0 || h.storeBegan == began:
		return h.began
	case began == 0:
		return now.UnixNano()
	default:
		return max(h.began, began)
	}
}

// pruning is how far a round of removing old entries has come.
type pruning struct {
	started               time.Time
	store, config         []byte // the key to go on from, in the store's log and in that of the config
	storeBusy, configBusy bool
}

// Maintain writes what is still unwritten, and takes a step in forgetting what is too old. Call it every second.
func (h *History) Maintain(now time.Time) error {
	for len(h.unwritten) > 0 {
		if err := h.update(func(tx *bbolt.Tx) error { return h.write(tx, h.unwritten[0]) }); err != nil {
			return err
		}
		h.unwritten[0] = nil
		h.unwritten = h.unwritten[1:]
	}
	p := &h.pruning
	horizon := now.Add(-h.keep).UnixNano()
	isIdle := !p.storeBusy && !p.configBusy
	due := isIdle && now.Sub(p.started) > min(time.Hour, h.keep/4) && h.began < horizon
	if due || h.storeBegan != h.store.Began() {
		err := h.update(func(tx *bbolt.Tx) error {
			h.began = max(h.beginning(now), horizon)
			h.storeBegan = h.store.Began()
			return pruneDomains(tx.Bucket(domainsBucket), h.began)
		})
		if err != nil {
			return err
		}
		*p = pruning{started: now, storeBusy: true, configBusy: true}
	}
	var errStore, errConfig error
	if p.storeBusy {
		p.store, errStore = h.store.Prune(p.store, h.began)
	}
	if p.configBusy {
		errConfig = guard(func() (err error) {
			p.config, err = store.Prune(h.db, pastBucket, p.config, h.began)
			return err
		})
	}
	p.storeBusy = p.store != nil
	p.configBusy = p.config != nil
	return cmp.Or(errStore, errConfig)
}

// pruneDomains removes the versions that had been replaced by a time.
func pruneDomains(versions *bbolt.Bucket, before int64) error {
	cursor := versions.Cursor()
	for {
		first, _ := cursor.First()
		if second, _ := cursor.Next(); second == nil || int64(be.Uint64(second)) > before {
			return nil
		}
		if err := versions.Delete(first); err != nil {
			return err
		}
	}
}

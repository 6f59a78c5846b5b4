// Package history answers who held an address and port at a time in the past. The store logs the changes of
// run-time bindings as it makes them. Those of the config, its rules and its own bindings, are kept here, and so is
// when the relay was recording, and what its clock did. For any other time, the answer is that it does not know.
package history

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"go.etcd.io/bbolt"

	"softwired/internal/store/boltfile"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/sys/clock"
	"softwired/rules"
)

// Options say which history to open.
type Options struct {
	Dir      string
	Store    *store.Store // which is read with it, and gets its stamps from it
	Keep     time.Duration
	Clock    clock.Source
	ReadOnly bool // it keeps no relay from starting, so check afterwards that the files have not changed
}

// A History is the file. It is not safe for concurrent use.
type History struct {
	path  string
	db    *bbolt.DB
	file  boltfile.Guard
	alive *os.File

	// confirmed is the stamp up to which a relay of a cluster has heard that it missed nothing, or 0 for any other.
	confirmed int64
	store     *store.Store
	keep      time.Duration
	clock     clock.Source

	stored
	boots   []*boot
	isDirty bool // they differ from the file's by more than a heartbeat says
	savedAt int64

	current      *boot // the last, if this process records
	since, until int64 // the stamps between which it has been recording; 0 if it is not
	hasConfig    bool

	unwritten []*snapshot                     // for want of room on the disk
	tables    *lru.Cache[int64, *rules.Table] // those of the domains that were last asked about, by stamp
	pruning   pruning
}

// stored is what is remembered of the file's contents.
type stored struct {
	version int64
	save    int64             // a new random number each time that the boots are written
	began   int64             // the stamp before which nothing is known
	digest  int64             // of the config's bindings
	latest  [sha256.Size]byte // the hash of the newest domains, as encodeDomains writes them

	storeBegan, storeWritten  int64 // the store's own, when it was last seen
	version1End, version1Last int64 // when a file of version 1 was migrated, and its last stamp
}

// Open opens the history in a folder. To write, it starts one if there is none.
func Open(o Options) (*History, error) {
	h := &History{store: o.Store, keep: o.Keep, clock: o.Clock}
	h.path = filepath.Join(o.Dir, "history.db")
	h.tables, _ = lru.New[int64, *rules.Table](cachedTables) // it refuses only a size below 1
	if err := h.open(o); err != nil {
		h.closeFile()
		return nil, fmt.Errorf("%s: %w; check that state_dir is this relay's own and has room, "+
			"and move the file away if it is damaged", h.path, err)
	}
	if !o.ReadOnly {
		h.alive, _ = os.OpenFile(heartbeatPath(o.Dir), os.O_WRONLY|os.O_CREATE, 0o600) // it can do without
		_ = h.Record(false)                                                            // Maintain tries again
	}
	return h, nil
}

func (h *History) open(o Options) error {
	if _, err := os.Stat(h.path); err != nil && o.ReadOnly {
		return err
	} else if err != nil {
		if err := boltfile.Create(h.path, create); err != nil {
			return err
		}
	}
	return h.guard(func() (err error) {
		if o.ReadOnly {
			h.db, err = boltfile.OpenUnlocked(h.path, 0)
		} else {
			h.db, _, err = boltfile.Open(h.path, bbolt.Options{})
		}
		if err != nil {
			return err
		}
		if err := h.db.View(h.read); err != nil {
			return err
		}
		h.resume(o.Dir)
		h.compareStore()
		if o.ReadOnly {
			return nil
		}
		return h.start()
	})
}

// Interrupt ends what a history of version 1 answers for, since it is about to miss changes.
// Later versions know by themselves when they were not recording.
func Interrupt(o Options) {
	if _, err := os.Stat(filepath.Join(o.Dir, "history.db")); err != nil {
		return
	}
	if h, err := Open(o); err == nil {
		h.Close()
	}
}

func (h *History) guard(f func() error) error { return h.file.Use(h.path, f) }

func create(tx *bbolt.Tx) error {
	for _, name := range [][]byte{metaBucket, domainsBucket, boundBucket, pastBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return tx.Bucket(metaBucket).Put([]byte("version"), number(version))
}

func (h *History) numbers() map[string]*int64 {
	return map[string]*int64{
		"version": &h.version, "save": &h.save, "began": &h.began, "digest": &h.digest,
		"store": &h.storeBegan, "store_written": &h.storeWritten,
		"version1_end": &h.version1End, "version1_last": &h.version1Last,
	}
}

func (h *History) read(tx *bbolt.Tx) error {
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
	if h.version == 1 && h.began != 0 {
		h.version1End = h.clock().Wall.UnixNano()
	}
	if err := h.readBoots(tx.Bucket(bootsBucket)); err != nil {
		return err
	}
	_, value := tx.Bucket(domainsBucket).Cursor().Last()
	if value == nil {
		return nil
	}
	domains, err := decodeDomains(value, h.version)
	h.latest = sha256.Sum256(encodeDomains(domains))
	return err
}

func (h *History) readBoots(bucket *bbolt.Bucket) error {
	if bucket == nil {
		return nil
	}
	return bucket.ForEach(func(_, value []byte) error {
		b := &boot{}
		if err := json.Unmarshal(value, b); err != nil || len(b.Settings) == 0 {
			return errors.New("a record of a boot cannot be read")
		}
		h.boots = append(h.boots, b)
		return nil
	})
}

// compareStore forgets what the store's log no longer bears out.
func (h *History) compareStore() {
	const never = 1<<63 - 1
	began := h.store.Began()
	// A store that this history has not seen yet is its own only if it was made in the last boot, just before a kill.
	isJustMade := h.storeBegan == 0 && (len(h.boots) == 0 || began >= h.boots[len(h.boots)-1].first())
	switch {
	case began == h.storeBegan && h.store.Written() < h.storeWritten: // it was restored from a copy
		h.cut(span{0, h.store.Written()})
	case began == h.storeBegan || isJustMade:
	case h.version == 1 && began != 0: // its log began again
		h.cut(span{began, never})
	default:
		h.cut(span{0, 0})
	}
}

// start makes this boot the current one, with stamps that come after all that there are.
func (h *History) start() error {
	now := h.clock()
	h.isDirty = true
	if n := len(h.boots); n > 0 && h.boots[n-1].Boot == now.Boot {
		b := h.boots[n-1]
		if stamp := int64(now.Uptime) + b.Shift; stamp >= b.last() && stamp > h.store.Written() {
			h.current = b
			return nil
		}
	}
	last, err := h.lastStamp()
	if h.version == 1 {
		h.version1Last = last
	}
	h.current = &boot{Shift: max(now.Offset(), max(last, h.version1End)+1-int64(now.Uptime))}
	h.current.Boot = now.Boot
	h.current.Observe(now)
	h.boots = append(h.boots, h.current)
	return err
}

// lastStamp returns the highest that has been used.
func (h *History) lastStamp() (last int64, err error) {
	last = h.store.Written()
	if len(h.boots) > 0 {
		last = max(last, h.boots[len(h.boots)-1].last())
	}
	err = h.db.View(func(tx *bbolt.Tx) error {
		if key, _ := tx.Bucket(domainsBucket).Cursor().Last(); key != nil {
			last = max(last, int64(be.Uint64(key)))
		}
		last = max(last, store.LastStamp(tx.Bucket(pastBucket)))
		return nil
	})
	if len(h.boots) > 0 && h.store.Written() == h.storeWritten {
		return last, err
	}
	// Another release has written the log, by a clock that may have been ahead.
	logged, errLog := h.store.LastStamp()
	return max(last, logged), cmp.Or(err, errLog)
}

// Stamp returns the stamp of this moment.
func (h *History) Stamp() int64 {
	if h.current.Observe(h.clock()) {
		h.isDirty = true
	}
	return h.current.last()
}

// Record notes that the relay is still running, and whether it has seen every change so far. Call it after each
// change, and several times a second. If it has seen all again after a while, that while is recorded too.
func (h *History) Record(hasSeenAll bool) error {
	now := h.Stamp()
	if hasSeenAll && h.hasConfig {
		h.since = cmp.Or(h.since, now)
		h.until = now
	}
	recorded := span{h.since, h.until}
	if len(h.unwritten) > 0 {
		recorded.To = min(recorded.To, h.unwritten[0].at-1)
	}
	switch spans := h.current.Spans; {
	case h.since == 0 || recorded.To < recorded.From:
	case len(spans) > 0 && spans[len(spans)-1].To >= h.since:
		spans[len(spans)-1].To = recorded.To
	default:
		h.current.Spans = append(spans, recorded)
		h.isDirty = true
	}

	// The heartbeat is not synced, so a loss of power would cost all since the last save.
	const saveEvery = 10 * time.Minute
	var err error
	if h.isDirty || h.storeBegan != h.store.Began() || now-h.savedAt > int64(saveEvery) {
		h.isDirty = true
		err = h.update(func(*bbolt.Tx) error { return nil })
	}
	h.beat()
	return err
}

// Confirm notes that the relay surely had every change until a stamp. It takes the moments since then on trust, which
// it could not retract if it were killed, so the files leave them out.
func (h *History) Confirm(stamp int64) { h.confirmed = max(h.confirmed, stamp, 1) }

// confirmedSpans returns those of a boot that the files may have.
func (h *History) confirmedSpans(b *boot) []span {
	n := len(b.Spans)
	if b != h.current || h.confirmed == 0 || n == 0 || h.since == 0 || b.Spans[n-1].To < h.since {
		return b.Spans
	}
	last := b.Spans[n-1]
	last.To = min(last.To, max(h.confirmed, h.since))
	return append(b.Spans[:n-1:n-1], last)
}

// Break notes that changes were missed since the relay had last seen all.
func (h *History) Break() {
	h.since = 0
	h.until = 0
}

// Retract notes that the relay had seen every change only until a stamp, although it thought so for longer.
func (h *History) Retract(until int64) { h.until = max(min(h.until, until), h.since) }

// update runs f and saves the numbers and the boots, or if that fails, leaves the numbers as they were.
func (h *History) update(f func(*bbolt.Tx) error) error {
	before := h.stored
	err := h.guard(func() error {
		return h.db.Update(func(tx *bbolt.Tx) error {
			if h.version < version {
				if err := h.migrate(tx); err != nil {
					return err
				}
			}
			if err := f(tx); err != nil {
				return err
			}
			return h.writeBoots(tx)
		})
	})
	if err != nil {
		h.stored = before
		return fmt.Errorf("%s: %w; check the disk", h.path, err)
	}
	h.isDirty = false
	h.savedAt = h.current.last()
	return nil
}

func (h *History) writeBoots(tx *bbolt.Tx) error {
	_ = tx.DeleteBucket(bootsBucket) // there may be none
	bucket, err := tx.CreateBucket(bootsBucket)
	if err != nil {
		return err
	}
	for _, b := range h.boots {
		value, _ := json.Marshal(&boot{b.Timeline, b.Shift, h.confirmedSpans(b)}) // numbers and text cannot fail
		if err := bucket.Put(number(b.first()), value); err != nil {
			return err
		}
	}
	h.save = rand.Int64()
	h.storeBegan = h.store.Began()
	h.storeWritten = h.store.Written()
	for name, n := range h.numbers() {
		if err := tx.Bucket(metaBucket).Put([]byte(name), number(*n)); err != nil {
			return err
		}
	}
	return nil
}

// Close closes the file.
func (h *History) Close() {
	if h.current != nil {
		_ = h.update(func(*bbolt.Tx) error { return nil }) // the heartbeat has the same, unless the power goes
		h.alive.Close()
	}
	h.closeFile()
}

func (h *History) closeFile() {
	if h.db != nil && h.file.Check(h.path) == nil {
		_ = h.db.Close() // every write was synced
	}
}

// pruning is how far a round of removing old entries has come.
type pruning struct {
	started               int64
	store, config         []byte // the key to go on from, in the store's log and in that of the config
	storeBusy, configBusy bool
}

// Maintain writes what is still unwritten, and takes a step in forgetting what is too old. Call it every second.
func (h *History) Maintain() error {
	for len(h.unwritten) > 0 {
		if err := h.update(func(tx *bbolt.Tx) error { return h.write(tx, h.unwritten[0]) }); err != nil {
			return err
		}
		h.unwritten[0] = nil
		h.unwritten = h.unwritten[1:]
	}
	p := &h.pruning
	now := h.Stamp()
	isIdle := !p.storeBusy && !p.configBusy
	if isIdle && time.Duration(now-p.started) > min(time.Hour, h.keep/4) && h.began < h.horizon() {
		if err := h.forgetBefore(h.horizon()); err != nil {
			return err
		}
		*p = pruning{started: now, storeBusy: true, configBusy: true}
	}
	var errStore, errConfig error
	if p.storeBusy {
		p.store, errStore = h.store.Prune(p.store, h.began)
	}
	if p.configBusy {
		errConfig = h.guard(func() (err error) {
			p.config, err = store.Prune(h.db, pastBucket, p.config, h.began)
			return err
		})
	}
	p.storeBusy = p.store != nil
	p.configBusy = p.config != nil
	return cmp.Or(errStore, errConfig)
}

func (h *History) forgetBefore(horizon int64) error {
	h.cut(span{horizon, 1<<63 - 1})
	h.boots = slices.DeleteFunc(h.boots, func(b *boot) bool { return b.last() < horizon })
	return h.update(func(tx *bbolt.Tx) error { return pruneDomains(tx.Bucket(domainsBucket), horizon) })
}

// pruneDomains removes the versions that had been replaced by a stamp.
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

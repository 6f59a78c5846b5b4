// Package store keeps run-time bindings on disk, in bbolt.
package store

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/bindings"
)

// The buckets. An index has keys of a letter, a number and a record's key, and no values.
var (
	metaBucket   = []byte("meta")
	recordBucket = []byte("bindings")
	indexBucket  = []byte("index")

	// The first release knows none of these, and leaves them alone. See Store.catchUp.
	holderBucket = []byte("holders") // the key of each lease, after its IPv6 address
	pastBucket   = []byte("past")    // a Log
	recentBucket = []byte("recent")  // its newest entries, if there are any
)

// The letters of the index.
const (
	byExpiry   = 'e'
	byHardware = 'h'
	byClientID = 'i'
)

// A Mark says which cluster the store is a copy of, and as of when. The zero Mark is for none.
type Mark struct {
	Cluster  string
	Revision int64

	// The last change that the copy has was written with this key of the cluster's, at this revision.
	// If the cluster has that key as older, it has lost the change.
	Witness   string
	Witnessed int64
}

// A Store is the file, which does not exist until the first write. It is not safe for concurrent use.
type Store struct {
	path  string
	db    *bbolt.DB
	count uint64
	mark  Mark

	logs           bool  // changes go into the Log
	began, written int64 // when the Log began, and the last write, in Unix nanoseconds
}

// Path returns the file's name.
func (s *Store) Path() string { return s.path }

// Len returns the number of records.
func (s *Store) Len() int { return int(s.count) }

// Mark returns the mark of the last write.
func (s *Store) Mark() Mark { return s.mark }

// Close closes the file.
func (s *Store) Close() {
	if s.db != nil {
		_ = s.db.Close() // every write was synced
	}
}

// scan visits the records of a bucket, or those that its index names, from a key on.
func (s *Store) scan(bucket, from []byte, visit func(key []byte, r *bindings.Record) bool) error {
	if s.db == nil || s.began == 0 && bytes.Equal(bucket, holderBucket) {
		return nil
	}
	return s.guard(func() error {
		return s.db.View(func(tx *bbolt.Tx) error {
			var r bindings.Record
			visited := 0
			cursor, indexed := tx.Bucket(bucket).Cursor(), !bytes.Equal(bucket, recordBucket)
			for key, value := cursor.Seek(from); key != nil; key, value = cursor.Next() {
				if visited++; visited%(1<<16) == 0 {
					shed(tx)
				}
				own := key
				if indexed {
					own = key[len(key)-len(bindings.Key{}):]
					value = tx.Bucket(recordBucket).Get(own)
				}
				if err := Decode(&r, own, value); err != nil || !visit(key, &r) {
					return err
				}
			}
			return nil
		})
	})
}

// Each visits the records in the order of their keys, from a key on. A record is good only during its visit.
func (s *Store) Each(from bindings.Key, visit func(*bindings.Record) bool) error {
	return s.scan(recordBucket, from[:], func(_ []byte, r *bindings.Record) bool { return visit(r) })
}

// Get returns the record with a key, or nil.
func (s *Store) Get(key bindings.Key) (found *bindings.Record, err error) {
	err = s.Each(key, func(r *bindings.Record) bool {
		if bindings.KeyOf(&r.Binding) == key {
			found = new(*r)
		}
		return false
	})
	return found, err
}

func (s *Store) indexed(letter byte, low, high uint64, most int) (found []bindings.Record, err error) {
	err = s.scan(indexBucket, be.AppendUint64([]byte{letter}, low), func(key []byte, r *bindings.Record) bool {
		within := key[0] == letter && be.Uint64(key[1:]) <= high
		if within {
			found = append(found, *r)
		}
		return within && len(found) < most
	})
	return found, err
}

// Expired returns some of the leases that have run out by a time.
func (s *Store) Expired(now int64, most int) ([]bindings.Record, error) {
	return s.indexed(byExpiry, 0, uint64(now), most)
}

// LeasesOf returns leases that a DHCP server would take for this client's: those with its
// identifier, and where either lacks one, those with its hardware address (RFC 2131, 4.2).
func (s *Store) LeasesOf(c bindings.Client) ([]bindings.Record, error) {
	const most = 64
	named, errNamed := s.indexed(byClientID, c.ID, c.ID, most)
	wired, errWired := s.indexed(byHardware, c.Hardware, c.Hardware, most)
	return append(named, slices.DeleteFunc(wired, func(r bindings.Record) bool { return c.ID != 0 && r.Client.ID != 0 })...), cmp.Or(errNamed, errWired)
}

// LeasesIn returns some of the leases whose IPv6 addresses are in a prefix.
func (s *Store) LeasesIn(p netip.Prefix, most int) (found []bindings.Record, err error) {
	err = s.scan(holderBucket, p.Masked().Addr().AsSlice(), func(_ []byte, r *bindings.Record) bool {
		within := p.Contains(netip.AddrFrom16(r.IPv6))
		if within {
			found = append(found, *r)
		}
		return within && len(found) < most
	})
	return found, err
}

func indexKeys(key []byte, r *bindings.Record) (keys [][]byte) {
	for i, n := range [...]uint64{uint64(r.Expires), r.Client.Hardware, r.Client.ID} {
		if n != 0 {
			keys = append(keys, append(be.AppendUint64([]byte{[...]byte{byExpiry, byHardware, byClientID}[i]}, n), key...))
		}
	}
	return keys
}

// Write makes the changes, in order, wholly or not at all. When it returns nil, they are on disk.
func (s *Store) Write(changes bindings.Changes, mark Mark) error {
	if s.db == nil {
		if err := s.create(); err != nil {
			return s.explainWrite(err)
		}
	}
	if err := s.guard(s.catchUp); err != nil || s.began == 0 {
		return s.explainWrite(cmp.Or(err, error(syscall.ENOSPC)))
	}
	count, now := s.count, time.Now().UnixNano()
	err := s.guard(func() error {
		return s.db.Update(func(tx *bbolt.Tx) error {
			w := writer{records: tx.Bucket(recordBucket), index: tx.Bucket(indexBucket), holders: tx.Bucket(holderBucket), count: &count, now: now}
			var err error
			if s.logs {
				w.log, err = logFor(tx, changes.Len)
			}
			if err = cmp.Or(err, w.writeAll(changes)); err != nil {
				return err
			}
			return s.putMeta(tx, count, mark, now)
		})
	})
	if err != nil {
		return s.explainWrite(err)
	}
	s.count, s.mark, s.written = count, mark, now
	return nil
}

type writer struct {
	records, index, holders *bbolt.Bucket
	log                     Log
	now                     int64
	events                  []Event // of one address, for the log
	held                    []entry
	count                   *uint64
	slab                    []byte // bbolt holds on to values until the commit
	old                     bindings.Record
	entries                 []entry
}

type entry struct {
	key     []byte
	present bool
}

// writeAll goes in the order of the keys: bbolt splits a page only at the commit, so each insertion
// in any other order would move all that came before it.
func (w *writer) writeAll(changes bindings.Changes) error {
	type place struct {
		key bindings.Key
		at  int32
	}
	order := make([]place, changes.Len)
	for i := range order {
		c := changes.At(i)
		order[i] = place{bindings.KeyOf(&c.Binding), int32(i)}
	}
	slices.SortFunc(order, func(a, b place) int { return cmp.Or(bytes.Compare(a.key[:], b.key[:]), cmp.Compare(a.at, b.at)) })
	if changes.Len > 1000 {
		w.records.FillPercent = 0.9
	}
	for i := range order {
		c := changes.At(int(order[i].at))
		err := w.write(order[i].key[:], &c, int(order[i].at))
		if err == nil && (i+1 == len(order) || [4]byte(order[i+1].key[:]) != c.IPv4) && len(w.events) > 0 {
			slices.SortStableFunc(w.events, func(a, b Event) int { return a.order - b.order })
			err, w.events = w.log.Append(w.events), w.events[:0]
		}
		if err != nil {
			return err
		}
	}
	return cmp.Or(writeEntries(w.index, w.entries), writeEntries(w.holders, w.held))
}

func writeEntries(index *bbolt.Bucket, entries []entry) error {
	slices.SortStableFunc(entries, func(a, b entry) int { return bytes.Compare(a.key, b.key) })
	for _, e := range entries {
		err := index.Delete(e.key)
		if e.present {
			err = index.Put(e.key, []byte{})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) write(key []byte, c *bindings.Change, order int) error {
	renews := false
	if value := w.records.Get(key); value != nil {
		if err := Decode(&w.old, key, value); err != nil {
			return err
		}
		*w.count--
		if renews = c.Removal == "" && w.old.IPv6 == c.IPv6 && w.old.Domain == c.Domain; !renews {
			w.note(c, order, value)
		}
		if w.old.Source == bindings.FromDHCP {
			w.held = append(w.held, entry{slices.Concat(w.old.IPv6[:], key), false})
		}
		for _, key := range indexKeys(key, &w.old) {
			w.entries = append(w.entries, entry{key, false})
		}
	}
	if c.Removal != "" {
		return w.records.Delete(key)
	}
	if *w.count++; !renews {
		w.note(c, order, nil)
	}
	if c.Source == bindings.FromDHCP {
		w.held = append(w.held, entry{slices.Concat(c.IPv6[:], key), true})
	}
	for _, key := range indexKeys(key, &c.Record) {
		w.entries = append(w.entries, entry{key, true})
	}
	if w.slab = w.slab[len(w.slab):]; cap(w.slab) < 128 {
		w.slab = make([]byte, 0, 4096)
	}
	w.slab = Append(w.slab, key, &c.Record)
	return w.records.Put(key, w.slab)
}

// note logs that c added a binding, or removed the one with this value.
func (w *writer) note(c *bindings.Change, order int, removed []byte) {
	if w.log.Bucket != nil {
		e := Event{Key: bindings.KeyOf(&c.Binding), When: c.When, Removed: removed, order: order}
		e.At = cmp.Or(e.At, w.now)
		w.events = append(w.events, e)
	}
}

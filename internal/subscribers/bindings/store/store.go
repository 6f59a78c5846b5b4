// Package store keeps run-time bindings on disk, in bbolt.
package store

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/store/boltfile"
	"softwired/internal/subscribers/bindings"
)

// The buckets. An index has keys of a letter, a number and a record's key, and no values.
var (
	metaBucket   = []byte("meta")
	recordBucket = []byte("bindings")
	indexBucket  = []byte("index")

	// A store of the first release lacks these. See Store.catchUp.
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

// A Store is the file, which does not exist until the first write. It is not safe for concurrent use.
type Store struct {
	path  string
	db    *bbolt.DB
	held  *bbolt.Tx // during Hold
	file  boltfile.Guard
	count uint64
	mark  Mark

	version int64 // of the file

	// Stamp, if it is set, gives the time of a write in place of the machine's clock.
	Stamp func() int64

	logs           bool  // changes go into the Log
	began, written int64 // the stamps of when the Log began, and of the last write
}

// Path returns the file's name.
func (s *Store) Path() string { return s.path }

// Len returns the number of records.
func (s *Store) Len() int { return int(s.count) }

// Mark returns the mark of the last write.
func (s *Store) Mark() Mark { return s.mark }

// Close closes the file.
func (s *Store) Close() {
	if s.db != nil && s.file.Fault() == nil {
		_ = s.db.Close() // every write was synced
	}
}

// nextStamp returns the stamp of a write.
func (s *Store) nextStamp() int64 {
	if s.Stamp == nil {
		return max(time.Now().UnixNano(), s.written+1)
	}
	return s.Stamp()
}

// scan visits the records of a bucket, or those that its index names, from a key on.
func (s *Store) scan(bucket, from []byte, visit func(key []byte, r *bindings.Record) bool) error {
	if s.db == nil || s.began == 0 && bytes.Equal(bucket, holderBucket) {
		return nil
	}
	return s.view(func(tx *bbolt.Tx) error {
		var r bindings.Record
		visited := 0
		cursor := tx.Bucket(bucket).Cursor()
		indexed := !bytes.Equal(bucket, recordBucket)
		for key, value := cursor.Seek(from); key != nil; key, value = cursor.Next() {
			visited++
			if visited%(1<<16) == 0 {
				releasePages(tx)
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
}

// view runs f in a transaction that only reads.
func (s *Store) view(f func(*bbolt.Tx) error) error {
	if s.held != nil {
		return f(s.held)
	}
	return s.guard(func() error { return s.db.View(f) })
}

// Hold runs f, which may only read. Its reads share one transaction, and one look at whether the file is sound.
func (s *Store) Hold(f func()) error {
	if s.db == nil {
		f()
		return nil
	}
	return s.view(func(tx *bbolt.Tx) error {
		s.held = tx
		defer func() { s.held = nil }()
		f()
		return nil
	})
}

// MayHaveCustomers reports whether any record has ever had one.
func (s *Store) MayHaveCustomers() bool { return s.version > 1 }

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
	return append(named,
			slices.DeleteFunc(wired, func(r bindings.Record) bool { return c.ID != 0 && r.Client.ID != 0 })...),
		cmp.Or(errNamed, errWired)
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
			keys = append(keys,
				append(be.AppendUint64([]byte{[...]byte{byExpiry, byHardware, byClientID}[i]}, n), key...))
		}
	}
	return keys
}

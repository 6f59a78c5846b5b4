package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"

	"go.etcd.io/bbolt"

	"softwired/internal/subscribers/bindings"
)

// A Log says how to undo changes, so that the past can be worked out from the present. An addition
// then costs five bytes, and an import of a million is no slower for it. A key is an IPv4 address and a
// stamp, as package history has them. Its value is:
//
//	| varint: When.Earliest | for each event: 3: the rest of its Key | varint: length | the value that was removed |
type Log struct {
	Bucket *bbolt.Bucket
	recent *bbolt.Bucket // if not nil, it has the entries that are newer than all of Bucket's
}

// maxRecent is how many changes may gather in a small bucket before they move to the large one.
// There, each address of a commit would cost it a page of its own.
const maxRecent = 256

// logFor returns the store's Log, ready for a number of changes.
func logFor(tx *bbolt.Tx, changes int) (l Log, err error) {
	l = Log{Bucket: tx.Bucket(pastBucket), recent: tx.Bucket(recentBucket)}
	if l.recent != nil && l.recent.Sequence()+uint64(changes) > maxRecent {
		move := func(key, value []byte) error { return l.Bucket.Put(key, bytes.Clone(value)) }
		if err := l.recent.ForEach(move); err != nil {
			return l, err
		}
		l.recent = nil
		err = tx.DeleteBucket(recentBucket)
	}
	if err != nil || changes > maxRecent {
		return l, err
	}
	if l.recent, err = tx.CreateBucketIfNotExists(recentBucket); err != nil {
		return l, err
	}
	return l, l.recent.SetSequence(l.recent.Sequence() + uint64(changes))
}

// An Event is one binding that was added or removed.
type Event struct {
	Key bindings.Key
	bindings.When
	Removed []byte // its value, for Decode; empty if it was added
	order   int
}

const ipLen = 4

func logKey(ip []byte, at int64) []byte {
	return be.AppendUint64(bytes.Clone(ip[:ipLen]), uint64(max(at, 0)))
}

// lastOf returns the time of an address's last entry in a bucket, or 0.
func lastOf(bucket *bbolt.Bucket, ip []byte) int64 {
	if bucket == nil {
		return 0
	}
	cursor := bucket.Cursor()
	key, _ := cursor.Seek(logKey(ip, 1<<63-1))
	if key == nil {
		key, _ = cursor.Last()
	} else {
		key, _ = cursor.Prev()
	}
	if !bytes.HasPrefix(key, ip) {
		return 0
	}
	return int64(be.Uint64(key[ipLen:]))
}

// Append adds events of one address. They stay in order, even if a clock has gone back.
func (l Log) Append(events []Event) error {
	ip := events[0].Key[:ipLen]
	last := max(lastOf(l.Bucket, ip), lastOf(l.recent, ip))
	for len(events) > 0 {
		when := events[0].When
		value := binary.AppendVarint(nil, when.Earliest)
		for ; len(events) > 0 && events[0].When == when; events = events[1:] {
			e := &events[0]
			value = append(binary.AppendUvarint(append(value, e.Key[ipLen:]...), uint64(len(e.Removed))), e.Removed...)
		}
		last = max(when.At, last+1)
		if err := cmp.Or(l.recent, l.Bucket).Put(logKey(ip, last), value); err != nil {
			return err
		}
	}
	return nil
}

var errLog = errors.New("an entry of the history is damaged")

// Each visits the events of an address from a time on. An event is good only during its visit.
func (l Log) Each(ip [4]byte, from int64, visit func(*Event) bool) error {
	start := logKey(ip[:], from)
	more, err := eachIn(l.Bucket, start, ip[:], visit)
	if more && l.recent != nil {
		_, err = eachIn(l.recent, start, ip[:], visit)
	}
	return err
}

// From passes the few newest events of any address to newest. It then visits the others, in the order of their
// addresses, from one on.
func (l Log) From(ip [4]byte, newest func(*Event), visit func(*Event) bool) error {
	if l.recent != nil {
		all := func(e *Event) bool {
			newest(e)
			return true
		}
		if _, err := eachIn(l.recent, nil, nil, all); err != nil {
			return err
		}
	}
	_, err := eachIn(l.Bucket, ip[:], nil, visit)
	return err
}

// eachIn visits the events from one key on, for as long as their keys start with some bytes.
func eachIn(bucket *bbolt.Bucket, start, within []byte, visit func(*Event) bool) (more bool, err error) {
	cursor := bucket.Cursor()
	e := Event{}
	for key, value := cursor.Seek(start); key != nil && bytes.HasPrefix(key, within); key, value = cursor.Next() {
		copy(e.Key[:ipLen], key)
		earliest, n := binary.Varint(value)
		e.When = bindings.When{At: int64(be.Uint64(key[ipLen:])), Earliest: earliest}
		value = value[max(n, 0):]
		for len(value) > 0 {
			value = value[copy(e.Key[ipLen:], value):]
			size, n := binary.Uvarint(value)
			if n <= 0 || size > uint64(len(value)-n) {
				return false, errLog
			}
			e.Removed = value[n:][:size]
			value = value[n+int(size):]
			if !visit(&e) {
				return false, nil
			}
		}
	}
	return true, nil
}

// Prune removes some of the entries that are older than a time, from a key on. It returns the key to go on
// from, or nil at the end. It writes only if there is something to remove.
func Prune(db *bbolt.DB, bucket, from []byte, before int64) (next []byte, err error) {
	const steps = 5000
	var old [][]byte
	err = db.View(func(tx *bbolt.Tx) error {
		if tx.Bucket(bucket) == nil {
			return nil
		}
		cursor := tx.Bucket(bucket).Cursor()
		key, _ := cursor.Seek(from)
		for step := 0; key != nil && step < steps; step++ {
			if int64(be.Uint64(key[ipLen:])) < before {
				old = append(old, bytes.Clone(key))
				key, _ = cursor.Next()
			} else {
				key, _ = cursor.Seek(logKey(key, 1<<63-1))
			}
		}
		next = bytes.Clone(key)
		return nil
	})
	if err != nil || len(old) == 0 {
		return next, err
	}
	return next, db.Update(func(tx *bbolt.Tx) error {
		for _, key := range old {
			if err := tx.Bucket(bucket).Delete(key); err != nil {
				return err
			}
		}
		if meta := tx.Bucket(metaBucket); meta != nil && meta.Get([]byte("transaction")) != nil {
			return meta.Put([]byte("transaction"), be.AppendUint64(nil, uint64(tx.ID())))
		}
		return nil
	})
}

// StopLogging stops the store from logging its changes.
func (s *Store) StopLogging() { s.logs = false }

// Began returns when the store's Log began, or 0 if it has none yet. A store that is replaced gives another time.
func (s *Store) Began() int64 { return s.began }

// Written returns the stamp of the last write.
func (s *Store) Written() int64 { return s.written }

// LastStamp returns the highest stamp in the bucket of a Log, which may be nil.
func LastStamp(bucket *bbolt.Bucket) (last int64) {
	if bucket == nil {
		return 0
	}
	cursor := bucket.Cursor()
	for key, _ := cursor.First(); key != nil; key, _ = cursor.Seek(logKey(key, 1<<63-1)) {
		last = max(last, lastOf(bucket, key[:ipLen]))
	}
	return last
}

// LastStamp returns the highest stamp in the store's Log.
func (s *Store) LastStamp() (last int64, err error) {
	if s.db == nil {
		return 0, nil
	}
	err = s.view(func(tx *bbolt.Tx) error {
		last = max(LastStamp(tx.Bucket(pastBucket)), LastStamp(tx.Bucket(recentBucket)))
		return nil
	})
	return last, err
}

// Past visits the logged events of an address, from a time on.
func (s *Store) Past(ip [4]byte, from int64, visit func(*Event) bool) error {
	if s.db == nil || s.began == 0 {
		return nil
	}
	return s.view(func(tx *bbolt.Tx) error {
		return Log{tx.Bucket(pastBucket), tx.Bucket(recentBucket)}.Each(ip, from, visit)
	})
}

// PastFrom is Log.From for the store's.
func (s *Store) PastFrom(ip [4]byte, newest func(*Event), visit func(*Event) bool) error {
	if s.db == nil || s.began == 0 {
		return nil
	}
	return s.view(func(tx *bbolt.Tx) error {
		return Log{tx.Bucket(pastBucket), tx.Bucket(recentBucket)}.From(ip, newest, visit)
	})
}

// Prune removes some of the logged events from before a time. It returns the key to go on from, or nil at the end.
func (s *Store) Prune(from []byte, before int64) (next []byte, err error) {
	if s.db == nil || s.began == 0 {
		return nil, nil
	}
	err = s.guard(func() (err error) {
		if next, err = Prune(s.db, pastBucket, from, before); next == nil && err == nil {
			_, err = Prune(s.db, recentBucket, nil, before)
		}
		return err
	})
	return next, err
}

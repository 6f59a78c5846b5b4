package store

import (
	"bytes"
	"cmp"
	"slices"
	"syscall"

	"go.etcd.io/bbolt"

	"softwired/internal/subscribers/bindings"
)

// Write makes the changes, in order, wholly or not at all. When it returns nil, they are on disk.
func (s *Store) Write(changes bindings.Changes, mark Mark) error {
	if s.db == nil {
		if err := s.create(); err != nil {
			return s.explainWrite(err)
		}
	}
	if err := s.Check(); err != nil {
		return err
	}
	if err := s.guard(s.catchUp); err != nil || s.began == 0 {
		return s.explainWrite(cmp.Or(err, error(syscall.ENOSPC)))
	}
	u := update{changes: changes, order: inKeyOrder(changes), mark: mark, now: s.nextStamp()}
	if slices.ContainsFunc(u.order, func(c keyedChange) bool { return c.hasCustomer }) {
		s.version = Version
	}
	if changes.Len > maxAtOnce && s.rewrite(&u) == nil {
		return s.syncName()
	}
	// A large update gets here if there is no room for a copy, since one transaction may still fit.
	if err := s.commit(&u, u.order); err != nil {
		return s.explainWrite(err)
	}
	return nil
}

// An update is one call of Write.
type update struct {
	changes bindings.Changes
	order   []keyedChange
	mark    Mark
	now     int64
}

// A keyedChange is a change's key, and its index among the changes.
type keyedChange struct {
	key         bindings.Key
	hasCustomer bool
	at          int32
}

func (p *keyedChange) ip() [ipLen]byte { return [ipLen]byte(p.key[:]) }

// inKeyOrder sorts the changes: bbolt splits a page only at the commit, so each insertion
// in any other order would move all that came before it.
func inKeyOrder(changes bindings.Changes) []keyedChange {
	order := make([]keyedChange, changes.Len)
	for i := range order {
		c := changes.At(i)
		order[i] = keyedChange{bindings.KeyOf(&c.Binding), c.Customer != "", int32(i)}
	}
	slices.SortFunc(order, func(a, b keyedChange) int {
		return cmp.Or(bytes.Compare(a.key[:], b.key[:]), cmp.Compare(a.at, b.at))
	})
	return order
}

// commit writes part of an update in one transaction.
func (s *Store) commit(u *update, part []keyedChange) error {
	count := s.count
	err := s.guard(func() error {
		return s.db.Update(func(tx *bbolt.Tx) (err error) {
			w := writer{
				records: tx.Bucket(recordBucket),
				index:   tx.Bucket(indexBucket),
				holders: tx.Bucket(holderBucket),
				count:   &count,
				now:     u.now,
			}
			if s.logs {
				if w.log, err = logFor(tx, u.changes.Len); err != nil {
					return err
				}
			}
			if err := w.writeAll(u.changes, part); err != nil {
				return err
			}
			return s.putMeta(tx, count, u.mark, u.now)
		})
	})
	if err == nil {
		s.count = count
		s.mark = u.mark
		s.written = u.now
	}
	return err
}

type writer struct {
	highest                 []byte // no key of records is beyond it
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

func (w *writer) writeAll(changes bindings.Changes, order []keyedChange) error {
	if changes.Len > 1000 {
		w.records.FillPercent = 0.9
	}
	last, _ := w.records.Cursor().Last()
	w.highest = bytes.Clone(last)
	for i := range order {
		c := changes.At(int(order[i].at))
		err := w.write(order[i].key[:], &c, int(order[i].at))
		if err == nil && (i+1 == len(order) || order[i+1].ip() != c.IPv4) && len(w.events) > 0 {
			slices.SortStableFunc(w.events, func(a, b Event) int { return a.order - b.order })
			err = w.log.Append(w.events)
			w.events = w.events[:0]
		}
		if err != nil {
			return err
		}
	}
	if err := writeEntries(w.index, w.entries); err != nil {
		return err
	}
	return writeEntries(w.holders, w.held)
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

// stored returns a key's value. A first import has only keys beyond all the others, and so needs no search.
func (w *writer) stored(key []byte) []byte {
	if bytes.Compare(key, w.highest) > 0 {
		w.highest = key
		return nil
	}
	return w.records.Get(key)
}

func (w *writer) write(key []byte, c *bindings.Change, order int) error {
	renews := false
	if value := w.stored(key); value != nil {
		if err := Decode(&w.old, key, value); err != nil {
			return err
		}
		*w.count--
		renews = c.Removal == "" && w.old.IPv6 == c.IPv6 && w.old.Domain == c.Domain && w.old.Customer == c.Customer
		if !renews {
			w.logChange(c, order, value)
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
	*w.count++
	if !renews {
		w.logChange(c, order, nil)
	}
	if c.Source == bindings.FromDHCP {
		w.held = append(w.held, entry{slices.Concat(c.IPv6[:], key), true})
	}
	for _, key := range indexKeys(key, &c.Record) {
		w.entries = append(w.entries, entry{key, true})
	}
	w.slab = w.slab[len(w.slab):]
	if cap(w.slab) < 128 {
		w.slab = make([]byte, 0, 4096)
	}
	w.slab = Append(w.slab, key, &c.Record)
	return w.records.Put(key, w.slab)
}

// logChange logs that c added a binding, or removed the one with this value.
func (w *writer) logChange(c *bindings.Change, order int, removed []byte) {
	if w.log.Bucket != nil {
		e := Event{Key: bindings.KeyOf(&c.Binding), When: c.When, Removed: removed, order: order}
		e.At = cmp.Or(e.At, w.now)
		w.events = append(w.events, e)
	}
}

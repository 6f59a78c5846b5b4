package etcd

import (
	"context"
	"encoding/json"
	"maps"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// A Table is the keys of a mirror that are in one folder. Their values have one type.
type Table[T any] struct {
	mirror  *Mirror
	prefix  string
	entries map[string]Entry[T]
	damaged map[string]int64 // the revisions of the keys whose values cannot be read
	changed map[string]bool  // since TakeChanged; nil stands for all
}

// An Entry is one of them. The zero Entry stands for a key that is not there.
type Entry[T any] struct {
	Value    T
	Revision int64
	Heard    time.Time // when it came, if that was just after it was written; otherwise zero
}

// NewTable adds a table to a mirror that is not running yet.
func NewTable[T any](m *Mirror, folder string) *Table[T] {
	t := &Table[T]{mirror: m, prefix: m.Prefix + folder, entries: map[string]Entry[T]{}, damaged: map[string]int64{}}
	m.tables[t.prefix] = t
	return t
}

func (t *Table[T]) clear() {
	clear(t.entries)
	clear(t.damaged)
	t.changed = nil
}

func (t *Table[T]) take(name string, kv *mvccpb.KeyValue, isDeleted bool, heard time.Time) {
	if t.changed != nil {
		t.changed[name] = true
	}
	e := Entry[T]{Revision: kv.ModRevision, Heard: heard}
	delete(t.entries, name)
	delete(t.damaged, name)
	switch {
	case isDeleted:
	case json.Unmarshal(kv.Value, &e.Value) != nil:
		t.damaged[name] = kv.ModRevision
	default:
		t.entries[name] = e
	}
}

// Get returns the entry with a name. Whatever its value points to is shared, and must not be changed.
// One that is damaged has no value, but has its revision, so that it can be written anew.
func (t *Table[T]) Get(name string) Entry[T] {
	t.mirror.mu.Lock()
	defer t.mirror.mu.Unlock()
	if revision, isDamaged := t.damaged[name]; isDamaged {
		return Entry[T]{Revision: revision}
	}
	return t.entries[name]
}

// All returns every entry by its name.
func (t *Table[T]) All() map[string]Entry[T] {
	t.mirror.mu.Lock()
	defer t.mirror.mu.Unlock()
	return maps.Clone(t.entries)
}

// Sync waits a moment, until the table shows every key that has been written so far.
func (t *Table[T]) Sync(ctx context.Context) {
	newest := clientv3.OpGet(t.prefix, append(clientv3.WithLastRev(), clientv3.WithKeysOnly())...)
	if answer, err := t.mirror.Txn(ctx, nil, newest); err == nil {
		for _, kv := range answer.Responses[0].GetResponseRange().Kvs {
			t.mirror.await(ctx, kv.ModRevision)
		}
	}
}

// TakeChanged returns the names of the entries that have changed since it was last called. If it cannot tell, as
// at first and after the mirror has been read anew, it returns nil.
func (t *Table[T]) TakeChanged() map[string]bool {
	t.mirror.mu.Lock()
	defer t.mirror.mu.Unlock()
	changed := t.changed
	t.changed = map[string]bool{}
	return changed
}

// Put returns the operation that writes an entry. With a lease, the entry ends when that does.
func (t *Table[T]) Put(name string, value T, lease Lease) Op {
	encoded, _ := json.Marshal(value) // numbers and text cannot fail
	return clientv3.OpPut(t.prefix+name, string(encoded), clientv3.WithLease(lease))
}

// Delete returns the operation that removes one.
func (t *Table[T]) Delete(name string) Op { return clientv3.OpDelete(t.prefix + name) }

// StillAt returns the condition that an entry has this revision, or with 0, is not there.
func (t *Table[T]) StillAt(name string, revision int64) []Cmp {
	return []Cmp{clientv3.Compare(clientv3.ModRevision(t.prefix+name), "=", revision)}
}

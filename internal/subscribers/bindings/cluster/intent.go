package cluster

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
)

// An intent is a replacement that is too large for one transaction. It holds from the moment that its key is written,
// so each relay takes it whole, and no subscriber is ever between two bindings. Its changes are then filed under
// their own keys, which changes nothing for a reader. Until that is done, nothing else may be written.

// intentBlob has each change as a byte that is 1 for a removal, its key, the length of its record in two bytes,
// and the record as the store has it.
const intentBlob = "intent"

// Replaced is why an intent removes a binding.
const Replaced = "replaced by import"

// WriteIntent makes some changes as an intent, and returns its revision. A key's removal must come before its addition.
func (c *Cluster) WriteIntent(
	ctx context.Context,
	mark store.Mark,
	lock *Lock,
	changes []bindings.Change,
) (int64, error) {
	// An address is filed before the next, so that its keys never overlap for long.
	slices.SortStableFunc(changes, func(a, b bindings.Change) int { return bytes.Compare(a.IPv4[:], b.IPv4[:]) })
	var data, value []byte
	for i := range changes {
		key := bindings.KeyOf(&changes[i].Binding)
		value = store.Append(value[:0], key[:], &changes[i].Record)
		data = append(data, byte(min(len(changes[i].Removal), 1)))
		data = append(data, key[:]...)
		data = binary.BigEndian.AppendUint16(data, uint16(len(value)))
		data = append(data, value...)
	}
	conditions := append(c.writeConditions(mark, lock.id()), c.Absent("intent"))
	if _, err := c.Commit(ctx, conditions, c.DeleteBlob(intentBlob)); err != nil { // half of one may be left
		return 0, err
	}
	if err := c.PutBlob(ctx, intentBlob, data, etcd.NoLease, conditions...); err != nil {
		return 0, err
	}
	const mostNoted = 40_000 // which keeps the note within etcd's limit for a value
	ops := c.noteRemovals(mark, changes[:min(len(changes), mostNoted)])
	return c.commitSigned(ctx, mark, conditions, append(ops, clientv3.OpPut(c.Prefix+"intent", intentBlob))...)
}

// HasAbandonedIntent reports whether there is an intent, and no relay that holds the lock.
func (c *Cluster) HasAbandonedIntent(ctx context.Context) bool {
	hasIntent := clientv3.Compare(clientv3.CreateRevision(c.Prefix+"intent"), ">", 0)
	answer, err := c.Txn(ctx, []etcd.Cmp{hasIntent, c.Absent("lock")})
	return err == nil && answer.Succeeded
}

// intentAt returns the changes of the intent that there was at a revision.
func (c *Cluster) intentAt(ctx context.Context, revision int64) (changes []bindings.Change, err error) {
	const keyEnd = 1 + len(bindings.Key{})
	const valueStart = keyEnd + 2
	data, err := c.BlobAt(ctx, intentBlob, revision)
	for err == nil && len(data) > 0 {
		if len(data) < valueStart || len(data) < valueStart+int(binary.BigEndian.Uint16(data[keyEnd:])) {
			return nil, errors.New("the intent is cut short")
		}
		end := valueStart + int(binary.BigEndian.Uint16(data[keyEnd:]))
		var change bindings.Change
		if data[0] == 1 {
			change.Removal = Replaced
		}
		err = store.Decode(&change.Record, data[1:keyEnd], data[valueStart:end])
		changes = append(changes, change)
		data = data[end:]
	}
	return changes, err
}

// lastByKey returns the index of the last change of each key.
func lastByKey(changes []bindings.Change) map[bindings.Key]int {
	last := make(map[bindings.Key]int, len(changes))
	for i := range changes {
		last[bindings.KeyOf(&changes[i].Binding)] = i
	}
	return last
}

// FinishIntent files the changes of the intent, if there is one, and removes it. Each key is written once, with
// the value that the intent leaves it.
func (c *Cluster) FinishIntent(ctx context.Context, mark store.Mark, lock *Lock) error {
	answer, err := c.Txn(ctx, []etcd.Cmp{c.Absent("intent")})
	if err != nil || answer.Succeeded {
		return err
	}
	changes, err := c.intentAt(ctx, answer.Header.Revision)
	if err != nil {
		return err
	}
	last := lastByKey(changes)
	conditions := c.writeConditions(mark, lock.id())
	var ops []etcd.Op
	for i := range changes {
		if last[bindings.KeyOf(&changes[i].Binding)] == i {
			ops = append(ops, c.op(changes[i], etcd.NoLease))
		}
		if len(ops) == MaxChanges {
			if _, err := c.Commit(ctx, conditions, ops...); err != nil {
				return err
			}
			ops = nil
		}
	}
	_, err = c.Commit(ctx, conditions, append(ops, clientv3.OpDelete(c.Prefix+"intent"), c.DeleteBlob(intentBlob))...)
	return err
}

// An overlay puts an intent over the bindings that are filed, as those are visited in order.
type overlay struct {
	changes []bindings.Change // the last of each key, in order
	visit   func(*bindings.Record)
}

func newOverlay(intent []bindings.Change, visit func(*bindings.Record)) *overlay {
	o := &overlay{visit: visit}
	for _, i := range lastByKey(intent) {
		o.changes = append(o.changes, intent[i])
	}
	slices.SortFunc(o.changes, func(a, b bindings.Change) int { return bindings.Compare(&a.Binding, &b.Binding) })
	return o
}

// next takes the next binding that is filed, or nil at the end.
func (o *overlay) next(filed *bindings.Record) {
	for len(o.changes) > 0 && (filed == nil || bindings.Compare(&o.changes[0].Binding, &filed.Binding) <= 0) {
		change := &o.changes[0]
		o.changes = o.changes[1:]
		if change.Removal == "" {
			o.visit(&change.Record)
		}
		if filed != nil && bindings.Compare(&change.Binding, &filed.Binding) == 0 {
			return
		}
	}
	if filed != nil {
		o.visit(filed)
	}
}

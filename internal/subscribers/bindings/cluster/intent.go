package cluster

import (
	"context"
	"encoding/binary"
	"errors"

	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
)

// intentBlob has each change as a byte that is 1 for a removal, its key, the length of its record in two bytes,
// and the record as the store has it.
const intentBlob = "intent"

// WriteIntent writes down changes that will take several transactions. Once it has, they must all be made.
func (c *Cluster) WriteIntent(ctx context.Context, mark store.Mark, lock *Lock, changes []bindings.Change) error {
	var data, value []byte
	for i := range changes {
		key := bindings.KeyOf(&changes[i].Binding)
		value = store.Append(value[:0], key[:], &changes[i].Record)
		data = append(data, byte(min(len(changes[i].Removal), 1)))
		data = append(data, key[:]...)
		data = binary.BigEndian.AppendUint16(data, uint16(len(value)))
		data = append(data, value...)
	}
	conditions := c.writeConditions(mark, lock.id())
	_, err := c.Commit(ctx, conditions, c.DeleteBlob(intentBlob)) // half of one may be left
	if err == nil {
		err = c.PutBlob(ctx, intentBlob, data, etcd.NoLease, conditions...)
	}
	if err == nil {
		_, err = c.Commit(ctx, conditions, clientv3.OpPut(c.Prefix+"intent", intentBlob))
	}
	return err
}

// HasAbandonedIntent reports whether there is an intent, and no relay that holds the lock.
func (c *Cluster) HasAbandonedIntent(ctx context.Context) bool {
	hasIntent := clientv3.Compare(clientv3.CreateRevision(c.Prefix+"intent"), ">", 0)
	answer, err := c.Txn(ctx, []etcd.Cmp{hasIntent, c.Absent("lock")})
	return err == nil && answer.Succeeded
}

// ReadIntent returns the changes of the intent, or none.
func (c *Cluster) ReadIntent(ctx context.Context) (changes []bindings.Change, err error) {
	answer, err := c.Txn(ctx, []etcd.Cmp{c.Absent("intent")})
	if err != nil || answer.Succeeded {
		return nil, err
	}
	const keyEnd = 1 + len(bindings.Key{})
	const valueStart = keyEnd + 2
	// Another relay may have ended the intent since, or begun the next one under the same name.
	data, err := c.BlobAt(ctx, intentBlob, answer.Header.Revision)
	for err == nil && len(data) > 0 {
		if len(data) < valueStart || len(data) < valueStart+int(binary.BigEndian.Uint16(data[keyEnd:])) {
			return nil, errors.New("the intent is cut short")
		}
		end := valueStart + int(binary.BigEndian.Uint16(data[keyEnd:]))
		var change bindings.Change
		if data[0] == 1 {
			change.Removal = "replaced by import"
		}
		err = store.Decode(&change.Record, data[1:keyEnd], data[valueStart:end])
		changes = append(changes, change)
		data = data[end:]
	}
	return changes, err
}

// EndIntent removes the intent, once its changes are made.
func (c *Cluster) EndIntent(ctx context.Context, lock *Lock) error {
	holdsLock := clientv3.Compare(clientv3.LeaseValue(c.Prefix+"lock"), "=", lock.id())
	_, err := c.Commit(ctx, []etcd.Cmp{holdsLock}, clientv3.OpDelete(c.Prefix+"intent"), c.DeleteBlob(intentBlob))
	return err
}

package cluster

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
)

// decode reads a key under b/. A key with no value was removed.
func (c *Cluster) decode(change *bindings.Change, name, value []byte) (importID etcd.Lease, err error) {
	key, err := hex.DecodeString(strings.TrimPrefix(string(name), c.Prefix+"b/"))
	switch {
	case err != nil || len(key) != len(bindings.Key{}):
	case len(value) == 0:
		*change = bindings.Change{
			Record: bindings.Record{Binding: bindings.Key(key).Binding()}, Removal: "removed by another relay",
		}
		return 0, nil
	case len(value) > 8 && store.Decode(&change.Record, key, value[8:]) == nil:
		return etcd.Lease(binary.BigEndian.Uint64(value)), nil
	}
	return 0, fmt.Errorf("etcd's key %.80q is no binding; delete it", name)
}

// ReadAll visits every binding of a state, in the order of their keys, and returns the mark of such a copy.
func (c *Cluster) ReadAll(ctx context.Context, now State, visit func(*bindings.Record)) (store.Mark, error) {
	mark := store.Mark{Cluster: now.Name, Revision: now.Revision, LastWriter: store.Head, Earlier: &store.Lineage{}}
	var writes []store.Write
	imported := map[string]bool{c.importKey(etcd.NoLease): true}
	importing := etcd.NoLease
	var intent []bindings.Change
	all := etcd.Under(c.Prefix + "b/")
	rest := etcd.Range{From: all.End, End: etcd.Under(c.Prefix).End}
	_, err := c.Scan(ctx, rest, now.Revision, func(kv *mvccpb.KeyValue) (err error) {
		switch name := strings.TrimPrefix(string(kv.Key), c.Prefix); {
		case name == "intent":
			intent, err = c.intentAt(ctx, now.Revision)
		case name == "lock":
			importing = etcd.Lease(kv.Lease)
		case strings.HasPrefix(name, "w/"):
			writes = append(writes, store.Write{Writer: name, Revision: kv.ModRevision})
		case strings.HasPrefix(name, "imports/"):
			imported[string(kv.Key)] = true
		}
		return err
	})
	if err != nil {
		return mark, err
	}
	slices.SortFunc(writes, func(a, b store.Write) int { return cmp.Compare(a.Revision, b.Revision) })
	for _, w := range writes {
		mark.Add(w)
	}
	if mark.LastWrite != now.Head {
		mark.Add(store.Write{Writer: store.Head, Revision: now.Head})
	}
	withIntent := newOverlay(intent, visit)
	var change bindings.Change
	var abandoned []staged
	_, err = c.Scan(ctx, all, now.Revision, func(kv *mvccpb.KeyValue) error {
		switch id, err := c.decode(&change, kv.Key, kv.Value); {
		case err != nil || len(kv.Value) == 0:
			return err
		case id == etcd.NoLease || imported[c.importKey(id)]:
			withIntent.next(&change.Record)
		case id != importing:
			abandoned = append(abandoned, staged{change.Record, kv.ModRevision})
		}
		return nil
	})
	withIntent.next(nil)
	go c.sweep(ctx, abandoned)
	return mark, err
}

// A staged binding was written by an import that has not ended.
type staged struct {
	bindings.Record
	revision int64
}

// sweep deletes what an import left when it failed, but for keys that were written again since. Every relay
// does this, since the one that imported may have died.
func (c *Cluster) sweep(ctx context.Context, abandoned []staged) {
	for part := range slices.Chunk(abandoned, MaxChanges/2) {
		var ops []etcd.Op
		for _, s := range part {
			remove := c.op(bindings.Change{Record: s.Record, Removal: "abandoned"}, etcd.NoLease)
			ops = append(ops, clientv3.OpTxn([]etcd.Cmp{
				clientv3.Compare(clientv3.ModRevision(string(remove.KeyBytes())), "=", s.revision),
			}, []etcd.Op{remove}, nil))
		}
		for range c.Members() {
			if _, err := c.Txn(ctx, []etcd.Cmp{c.Absent("halted")}, ops...); err == nil {
				break
			}
		}
	}
}

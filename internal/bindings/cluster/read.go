package cluster

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
)

// decode reads a key under b/. A key with no value was removed.
func (c *Cluster) decode(change *bindings.Change, name, value []byte) (importID etcd.LeaseID, err error) {
	key, err := hex.DecodeString(strings.TrimPrefix(string(name), c.prefix+"b/"))
	switch {
	case err != nil || len(key) != len(bindings.Key{}):
	case len(value) == 0:
		*change = bindings.Change{
			Record: bindings.Record{Binding: bindings.Key(key).Binding()}, Removal: "removed by another relay",
		}
		return 0, nil
	case len(value) > 8 && store.Decode(&change.Record, key, value[8:]) == nil:
		return etcd.LeaseID(binary.BigEndian.Uint64(value)), nil
	}
	return 0, fmt.Errorf("etcd's key %.80q is no binding; delete it", name)
}

// ReadAll visits every binding of a state, in the order of their keys, and returns the mark of such a copy.
func (c *Cluster) ReadAll(ctx context.Context, now State, visit func(*bindings.Record)) (store.Mark, error) {
	mark := store.Mark{Cluster: now.Name, Revision: now.Revision, LastWriter: "head", LastWrite: now.Head}
	imported := map[string]bool{c.importKey(etcd.NoLease): true}
	importing := etcd.NoLease
	// Everything that sorts after the bindings.
	err := c.scan(ctx, etcd.GetPrefixRangeEnd(c.prefix+"b/"), c.prefix, now.Revision, func(kv *mvccpb.KeyValue) error {
		switch name := strings.TrimPrefix(string(kv.Key), c.prefix); {
		case name == "lock":
			importing = etcd.LeaseID(kv.Lease)
		case strings.HasPrefix(name, "w/") && kv.ModRevision == now.Head:
			mark.LastWriter = name
		case strings.HasPrefix(name, "imports/"):
			imported[string(kv.Key)] = true
		}
		return nil
	})
	if err != nil {
		return mark, err
	}
	var change bindings.Change
	var abandoned []staged
	err = c.scan(ctx, c.prefix+"b/", c.prefix+"b/", now.Revision, func(kv *mvccpb.KeyValue) error {
		switch id, err := c.decode(&change, kv.Key, kv.Value); {
		case err != nil || len(kv.Value) == 0:
			return err
		case id == etcd.NoLease || imported[c.importKey(id)]:
			visit(&change.Record)
		case id != importing:
			abandoned = append(abandoned, staged{change.Record, kv.ModRevision})
		}
		return nil
	})
	go c.sweep(ctx, abandoned)
	return mark, err
}

// scan visits the keys with a prefix, from one on.
func (c *Cluster) scan(
	ctx context.Context,
	from, prefix string,
	revision int64,
	visit func(*mvccpb.KeyValue) error,
) error {
	for {
		page, err := ask(ctx, c, 15*memberTimeout,
			func(ctx context.Context, member *etcd.Client) (*etcd.GetResponse, error) {
				return member.Get(ctx, from, etcd.WithRange(etcd.GetPrefixRangeEnd(prefix)), etcd.WithRev(revision),
					etcd.WithLimit(50000))
			})
		if err != nil {
			return err
		}
		for _, kv := range page.Kvs {
			if err := visit(kv); err != nil {
				return err
			}
		}
		if !page.More {
			return nil
		}
		from = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
	}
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
			ops = append(ops, etcd.OpTxn([]etcd.Cmp{
				etcd.Compare(etcd.ModRevision(string(remove.KeyBytes())), "=", s.revision),
			}, []etcd.Op{remove}, nil))
		}
		for range c.members {
			if _, err := c.txn(ctx, []etcd.Cmp{c.absent("halted")}, ops...); err == nil {
				break
			}
		}
	}
}

package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/sys/wait"
)

// MaxChanges is how many fit one transaction, with etcd's default limit of 128 operations.
const MaxChanges = 120

// ErrStale is the error of a write by a relay that has not seen the latest change to one of the addresses,
// or during an import or an election. Nothing was written.
var ErrStale = etcd.ErrNotMade

// A writer is the key with which this process signs its changes. It keeps one only while its own copy has
// all that it signed. So if etcd loses a change, that key never moves again, and any relay that saw the
// change can tell, however far the revisions have gone on and whatever was compacted.
type writer struct {
	key  string
	last int64
}

// writerFor returns the key with which a copy's next change is signed.
func (c *Cluster) writerFor(mark store.Mark) string {
	if w := &c.writer; w.key == "" || mark.Revision < w.last {
		*w = writer{key: "w/" + rand.Text()}
	}
	return c.writer.key
}

// sign returns what every change writes.
func (c *Cluster) sign(mark store.Mark) []etcd.Op {
	return []etcd.Op{
		clientv3.OpPut(c.Prefix+"head", ""),
		clientv3.OpPut(c.Prefix+c.writerFor(mark), strconv.FormatInt(time.Now().UnixNano(), 10)),
	}
}

func (c *Cluster) commitSigned(
	ctx context.Context,
	mark store.Mark,
	conditions []etcd.Cmp,
	ops ...etcd.Op,
) (int64, error) {
	revision, err := c.Commit(ctx, conditions, append(ops, c.sign(mark)...)...)
	if err == nil {
		c.writer.last = revision
	} else if !errors.Is(err, ErrStale) && !errors.Is(err, etcd.ErrFull) {
		c.writer.key = "" // it may yet be made
	}
	return revision, err
}

func (c *Cluster) op(change bindings.Change, importID etcd.Lease) etcd.Op {
	key := bindings.KeyOf(&change.Binding)
	name := c.Prefix + "b/" + hex.EncodeToString(key[:])
	if change.Removal != "" {
		return clientv3.OpDelete(name)
	}
	return clientv3.OpPut(name,
		string(store.Append(binary.BigEndian.AppendUint64(nil, uint64(importID)), key[:], &change.Record)))
}

// writeConditions is the conditions under which a relay whose copy is at mark may write at all.
func (c *Cluster) writeConditions(mark store.Mark, lock etcd.Lease) []etcd.Cmp {
	return []etcd.Cmp{
		clientv3.Compare(clientv3.Value(c.Prefix+"id"), "=", mark.Cluster), c.Absent("halted"),
		clientv3.Compare(clientv3.ModRevision(c.Prefix+cmp.Or(mark.LastWriter, "head")), ">", mark.LastWrite-1),
		clientv3.Compare(clientv3.LeaseValue(c.Prefix+"lock"), "=", lock),
	}
}

// Write makes the changes, wholly or not at all, and returns their revision. It needs the copy to be
// current only for the addresses that they touch. More than MaxChanges need a lock, taken before the
// mark, and must all add bindings that are new. One goroutine at a time may write.
func (c *Cluster) Write(
	ctx context.Context,
	mark store.Mark,
	lock *Lock,
	changes bindings.Changes,
) (revision int64, err error) {
	conditions := append(c.writeConditions(mark, lock.id()), c.Absent("intent"))
	if changes.Len > MaxChanges {
		if err := c.stage(ctx, conditions, changes, lock.id()); err != nil {
			return 0, err
		}
		return c.commitSigned(ctx, mark, conditions, clientv3.OpPut(c.importKey(lock.id()), ""))
	}
	var ops []etcd.Op
	var counting []bindings.Change
	keys := map[bindings.Key]bool{}
	addresses := map[[4]byte]bool{}
	subscribers := map[uint16]bool{0: true}
	for i := changes.Len - 1; i >= 0; i-- { // a transaction may touch a key once, and the last change counts
		change := changes.At(i)
		if key := bindings.KeyOf(&change.Binding); !keys[key] {
			ops = append(ops, c.op(change, etcd.NoLease))
			keys[key] = true
			counting = append(counting, change)
		}
		if !addresses[change.IPv4] && lock == nil { // with the lock, nobody else has written since the mark
			all := c.Prefix + "b/" + hex.EncodeToString(change.IPv4[:])
			conditions = append(conditions,
				clientv3.Compare(clientv3.ModRevision(all), "<", mark.Revision+1).WithPrefix())
			addresses[change.IPv4] = true
		}
		if !subscribers[change.Subscriber] {
			key := fmt.Sprint(c.Prefix, "s/", change.Subscriber)
			conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(key), "<", mark.Revision+1))
			ops = append(ops, clientv3.OpPut(key, ""))
			subscribers[change.Subscriber] = true
		}
	}
	return c.commitSigned(ctx, mark, conditions, append(ops, c.noteRemovals(mark, counting)...)...)
}

// stage writes many bindings, in transactions side by side.
func (c *Cluster) stage(
	ctx context.Context,
	conditions []etcd.Cmp,
	changes bindings.Changes,
	importID etcd.Lease,
) error {
	group, staging := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for from := 0; from < changes.Len && staging.Err() == nil; from += MaxChanges {
		var ops []etcd.Op
		for i := from; i < min(from+MaxChanges, changes.Len); i++ {
			ops = append(ops, c.op(changes.At(i), importID))
		}
		group.Go(func() error {
			_, err := c.Commit(staging, conditions, ops...)
			return err
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

func (c *Cluster) importKey(id etcd.Lease) string {
	return fmt.Sprintf("%simports/%016x", c.Prefix, uint64(id))
}

// A Lock keeps other relays from writing.
type Lock struct {
	Revision int64 // at which it was taken
	Release  func()
	lease    etcd.Lease
}

func (l *Lock) id() etcd.Lease {
	if l == nil {
		return etcd.NoLease
	}
	return l.lease
}

// Lock takes the lock. If this process dies, it ends by itself.
func (c *Cluster) Lock(ctx context.Context, mark store.Mark) (*Lock, error) {
	const life = 15 * time.Second
	lease, err := c.Grant(ctx, life)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	l := &Lock{lease: lease, Release: func() {
		cancel()
		c.Revoke(ctx, lease)
	}}
	take := clientv3.OpPut(c.Prefix+"lock", "", clientv3.WithLease(lease))
	if l.Revision, err = c.Commit(ctx, c.writeConditions(mark, etcd.NoLease), take); err != nil {
		l.Release()
		return nil, err
	}
	go wait.Every(ctx, life/10, func() { _ = c.Renew(ctx, lease) }) // if the lock runs out, the next write fails
	return l, nil
}

// Reseed replaces all of the cluster's bindings with those of a copy. The cluster is halted until that is
// done, and so after a failure it is safe to try again, from any relay.
func (c *Cluster) Reseed(ctx context.Context, mark store.Mark, now State, all bindings.Changes) error {
	claim := reseeding + " (" + rand.Text()[:8] + ")"
	const patience = 30 * etcd.Timeout
	_, err := etcd.Ask(ctx, c.Conn, patience, func(ctx context.Context, member *clientv3.Client) (any, error) {
		return member.Txn(ctx).Then(clientv3.OpPut(c.Prefix+"halted", claim), clientv3.OpDelete(c.Prefix+"lock"),
			clientv3.OpDelete(c.Prefix+"b/", clientv3.WithPrefix()), clientv3.OpDelete(c.Prefix+"imports/",
				clientv3.WithPrefix()),
			clientv3.OpDelete(c.Prefix+"w/", clientv3.WithPrefix()),
			clientv3.OpDelete(c.Prefix+"intent"), c.DeleteBlob(intentBlob)).Commit()
	})
	own := []etcd.Cmp{clientv3.Compare(clientv3.Value(c.Prefix+"halted"), "=", claim)}
	if err == nil {
		err = c.stage(ctx, own, all, etcd.NoLease)
	}
	if err != nil {
		return err
	}
	family, last := lineage(mark.Cluster)
	_, other := lineage(now.Name)
	name := fmt.Sprintf("%s.%d%s", family, max(time.Now().Unix(), last+1, other+1), versionSuffix)
	c.writer = writer{}
	_, err = c.commitSigned(ctx, mark, own, clientv3.OpPut(c.Prefix+"id", name),
		clientv3.OpDelete(c.Prefix+"halted"), clientv3.OpDelete(c.Prefix+"best"),
		clientv3.OpDelete(c.Prefix+removalsFolder, clientv3.WithPrefix()))
	return err
}

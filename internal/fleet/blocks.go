package fleet

import (
	"context"
	"encoding/hex"
	"slices"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/api"
	"softwired/internal/bindings"
	"softwired/internal/control/blocklist"
	"softwired/internal/fleet/conn"
	"softwired/internal/fleet/mirror"
)

// shareBlocks keeps the relay's blocks and etcd's alike, until ctx ends. For each subscriber the newer entry wins,
// whichever side has it. So a block can be made while etcd is away, and outlasts a restore of etcd.
func (a *Agent) shareBlocks(ctx context.Context) {
	var theirs uint64
	var ours *blocklist.Mark
	var doneAt time.Time
	_ = a.mirror.Repeat(ctx, func() bool {
		changes := a.blocks.Changes()
		mark := a.owner.State().Blocks.Mark()
		isDone := changes == theirs && mark == ours && time.Since(doneAt) < time.Hour
		if !isDone && a.mirror.Lost() == 0 && a.mergeBlocks(ctx) == nil {
			theirs = changes
			ours = mark
			doneAt = time.Now()
		}
		return false
	})
}

// A write changes one entry, if that is still as it was seen.
type write struct {
	name      string
	op        etcd.Op
	condition []etcd.Cmp
}

func writeAll(ctx context.Context, m *mirror.Mirror, writes []write) error {
	const perTransaction = 100
	for part := range slices.Chunk(writes, perTransaction) {
		var ops []etcd.Op
		var conditions []etcd.Cmp
		for _, w := range part {
			ops = append(ops, w.op)
			conditions = append(conditions, w.condition...)
		}
		if err := m.Write(ctx, conditions, ops...); err != nil {
			return err
		}
	}
	return nil
}

const notShared = "etcd has not taken this, so it holds only at this relay until it does"

func (a *Agent) mergeBlocks(ctx context.Context) error {
	var writes []write
	var theirs []api.Block
	now := a.owner.Clock().Agreed()
	entries := a.blocks.All()
	for name, e := range entries {
		if blocklist.IsForgotten(&e.Value, now) {
			writes = append(writes, write{name, a.blocks.Delete(name), a.blocks.StillAt(name, e.Revision)})
		} else if e.Value.Subscriber.IsValid() {
			theirs = append(theirs, e.Value)
		}
	}
	a.owner.AdoptBlocks(theirs)
	for subscriber, own := range a.owner.State().Blocks.Shared() {
		name := subscriber.String()
		e := entries[name]
		isDeleted := e.Revision != 0 && blocklist.IsForgotten(&e.Value, now)
		if blocklist.IsNewer(&own, &e.Value) && !blocklist.IsForgotten(&own, a.owner.Clock().Latest()) && !isDeleted {
			put := a.blocks.Put(name, own, etcd.NoLease)
			writes = append(writes, write{name, put, a.blocks.StillAt(name, e.Revision)})
		}
	}
	return writeAll(ctx, a.mirror, writes)
}

// Block blocks a subscriber, on the whole cluster unless the request is local.
func (a *Agent) Block(ctx context.Context, r api.BlockRequest) (api.Block, error) {
	a.catchUp(ctx)
	b, err := a.owner.Block(r)
	return a.share(ctx, b), err
}

// Unblock ends a block.
func (a *Agent) Unblock(ctx context.Context, r api.BlockRequest) (api.Block, error) {
	a.catchUp(ctx)
	b, err := a.owner.Unblock(r)
	return a.share(ctx, b), err
}

// catchUp adopts what another relay may have done a moment ago, for a script that goes from one to the next.
func (a *Agent) catchUp(ctx context.Context) {
	if a.mirror.Lost() == 0 && a.mirror.Sync(ctx) == nil {
		_ = a.mergeBlocks(ctx) // shareBlocks tries again
	}
}

// share waits until etcd has the relay's last word on a block's subscriber, and otherwise adds a warning.
func (a *Agent) share(ctx context.Context, b api.Block) api.Block {
	if !b.IsShared() {
		return b
	}
	own := a.owner.State().Blocks.Shared()[b.Subscriber]
	isShared := func() bool { return !blocklist.IsNewer(&own, new(a.blocks.Get(b.Subscriber.String()).Value)) }
	ctx, cancel := context.WithTimeout(ctx, 2*conn.Timeout)
	defer cancel()
	_ = a.mirror.Repeat(ctx, func() bool {
		return isShared() || a.mirror.Lost() > time.Second || a.mergeBlocks(ctx) == nil && isShared()
	})
	if !isShared() {
		b.Warning = notShared
	}
	return b
}

// declines are the leases that any relay's clients have declined. etcd ends each when its time is up.
type declines struct {
	mirror *mirror.Mirror
	keys   *mirror.Table[struct{}]
}

func (d declines) Declare(key bindings.Key, period time.Duration) {
	ctx := context.Background()
	// If that fails, another relay may offer it once more, and is declined in turn.
	if lease, err := d.mirror.Grant(ctx, period); err == nil {
		_ = d.mirror.Write(ctx, nil, d.keys.Put(hex.EncodeToString(key[:]), struct{}{}, lease))
	}
}

func (d declines) Has(key bindings.Key) bool {
	return d.keys.Get(hex.EncodeToString(key[:])).Revision != 0
}

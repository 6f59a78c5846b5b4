package service

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
)

// replaceInCluster makes changes that are too many for one transaction, and include removals, which cannot be staged.
// It first writes down all that it means to do. From then on any relay finishes that, if this one dies.
func (c *Replica) replaceInCluster(ctx context.Context, lock *cluster.Lock, changes bindings.Changes) error {
	list := make([]bindings.Change, changes.Len)
	for i := range list {
		list[i] = changes.At(i)
	}
	// Each address is finished before the next, so a subscriber who moves is without its ports only for a moment.
	slices.SortStableFunc(list, func(a, b bindings.Change) int { return bytes.Compare(a.IPv4[:], b.IPv4[:]) })
	mark := c.currentMark()
	if err := c.cluster.WriteIntent(ctx, mark, lock, list); err != nil {
		return api.Errorf(api.Unavailable,
			"etcd did not confirm the change (%v), and may yet make all of it; try again, which is harmless", err)
	}
	if err := c.carryOut(ctx, lock, list); err != nil {
		return api.Errorf(api.Unavailable,
			"etcd has the change, and it was cut short (%v); the cluster finishes it as soon as it can", err)
	}
	return nil
}

// carryOut makes those changes of an intent that are still to be made, and can be.
func (c *Replica) carryOut(ctx context.Context, lock *cluster.Lock, list []bindings.Change) error {
	for part := range slices.Chunk(list, cluster.MaxChanges) {
		changes, mark, _ := c.planForCluster([]*request{{plan: func(d *draft) (bindings.Changes, error) {
			return d.stillToMake(part)
		}, skipsRefused: true}})
		if changes.Len == 0 {
			continue
		}
		revision, err := c.cluster.Write(ctx, mark, lock, changes)
		if err == nil {
			err = c.await(ctx, revision, clusterTimeout)
		}
		if err != nil {
			return err
		}
	}
	return c.cluster.EndIntent(ctx, lock)
}

func (d *draft) stillToMake(part []bindings.Change) (bindings.Changes, error) {
	var left []bindings.Change
	removed := map[bindings.Key]bool{}
	for _, c := range part {
		key := bindings.KeyOf(&c.Binding)
		old, err := d.store.Get(key)
		if err != nil {
			return bindings.Changes{}, err
		}
		isThere := old != nil && !removed[key]
		if c.Removal == "" && !isThere || c.Removal != "" && isThere && *old == c.Record {
			left = append(left, c)
			removed[key] = c.Removal != ""
		}
	}
	return bindings.These(left...), nil
}

// finishReplacement finishes one that another relay, or this one, has left undone.
func (c *Replica) finishReplacement(ctx context.Context) {
	if c.Status().Outage != "" || !c.cluster.HasAbandonedIntent(ctx) {
		return
	}
	err := c.queue.alone(ctx, func(ctx context.Context) error {
		mark := c.currentMark()
		lock, err := c.cluster.Lock(ctx, mark)
		if err != nil {
			return err
		}
		defer lock.Release()
		return c.finishIntent(ctx, lock)
	})
	if err != nil && !errors.Is(err, cluster.ErrStale) {
		c.log.Warn("cannot finish an import that was cut short; trying again", zap.Error(err))
	}
}

// finishIntent waits until the copy is as the lock found it, and then carries out any intent that is left.
func (c *Replica) finishIntent(ctx context.Context, lock *cluster.Lock) error {
	if err := c.await(ctx, lock.Revision, clusterTimeout); err != nil {
		return err
	}
	list, err := c.cluster.ReadIntent(ctx)
	if err != nil || len(list) == 0 {
		return err
	}
	c.log.Info("finishing an import that was cut short", zap.Int("changes", len(list)))
	return c.carryOut(ctx, lock, list)
}

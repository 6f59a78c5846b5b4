package service

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
)

// replaceInCluster makes changes that are too many for one transaction, and include removals, which cannot be staged.
// It writes them down as an intent, which every relay takes in one step.
func (c *Replica) replaceInCluster(ctx context.Context, lock *cluster.Lock, changes bindings.Changes) error {
	list := make([]bindings.Change, changes.Len)
	for i := range list {
		list[i] = changes.At(i)
	}
	revision, err := c.cluster.WriteIntent(ctx, c.currentMark(), lock, list)
	if err := c.awaitWrite(ctx, revision, len(list), err); err != nil {
		return err
	}
	if err := c.cluster.FinishIntent(ctx, c.currentMark(), lock); err != nil {
		c.log.Warn("an import holds, and later changes wait until a relay has filed it in etcd", zap.Error(err))
	}
	return nil
}

// finishAbandoned files an intent that another relay, or this one, has left. No change can be made until then.
func (c *Replica) finishAbandoned(ctx context.Context) {
	if c.Status().Outage != "" || !c.cluster.HasAbandonedIntent(ctx) {
		return
	}
	c.log.Info("filing an import that was cut short")
	lock, err := c.cluster.Lock(ctx, c.currentMark())
	if err == nil {
		defer lock.Release()
		err = c.finishIntent(ctx, lock)
	}
	if err != nil && !errors.Is(err, cluster.ErrStale) {
		c.log.Warn("cannot file an import that was cut short; trying again", zap.Error(err))
	}
}

// finishIntent waits until the copy is as the lock found it, and then files any intent that is left.
func (c *Replica) finishIntent(ctx context.Context, lock *cluster.Lock) error {
	if err := c.await(ctx, lock.Revision, clusterTimeout); err != nil {
		return err
	}
	return c.cluster.FinishIntent(ctx, c.currentMark(), lock)
}

package service

import (
	"context"
	"errors"
	"time"

	"softwired/internal/api"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/store"
)

// clusterTimeout is how long a change waits for other relays, and for a bad member of etcd to be passed over.
const clusterTimeout = 6 * time.Second

// write writes a batch's changes to etcd, and waits until they have come back from there.
func (c *Replica) write(ctx context.Context, batch []*request) error {
	deadline := time.Now().Add(clusterTimeout)
	for {
		if outage := c.Status().Outage; outage != "" {
			return api.Errorf(api.Unavailable, "nothing was changed, and forwarding goes on: %s", outage)
		}
		moved := c.changed.Next()
		retry, err := c.tryCluster(ctx, batch)
		if errors.Is(err, etcd.ErrFull) {
			return api.Errorf(api.DiskFull, "nothing was changed: %v", err)
		}
		if !retry {
			return err
		}
		if time.Now().After(deadline) || ctx.Err() != nil {
			for _, req := range batch {
				req.err = nil // a refusal may rest on a stale copy
			}
			return api.Errorf(api.Unavailable, "nothing was changed: %v", err)
		}
		select {
		case <-moved:
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// tryCluster reports whether its error left everything as it was, so that it may be tried again.
func (c *Replica) tryCluster(ctx context.Context, batch []*request) (retry bool, err error) {
	var lock *cluster.Lock
	mark := c.currentMark()
	if batch[0].size > cluster.MaxChanges {
		if lock, err = c.cluster.Lock(ctx, mark); err != nil {
			return true, err
		}
		defer lock.Release()
		if err := c.finishIntent(ctx, lock); err != nil {
			return true, err
		}
	}
	changes, mark, allChange := c.planForCluster(batch)
	if !allChange && lock == nil {
		// A refusal or a repeat writes nothing that etcd could check, so it needs a copy that is current.
		now, err := c.cluster.Check(ctx, mark)
		if err == nil && now.Head > mark.Revision {
			if err = c.await(ctx, now.Head, clusterTimeout); err == nil {
				changes, mark, _ = c.planForCluster(batch)
			}
		}
		if err != nil {
			return true, err
		}
	}
	if changes.Len == 0 {
		return false, nil
	}
	if changes.Len > cluster.MaxChanges && changes.At(0).Removal != "" {
		return false, c.replaceInCluster(ctx, lock, changes)
	}
	revision, err := c.cluster.Write(ctx, mark, lock, changes)
	if errors.Is(err, cluster.ErrStale) {
		return true, err
	}
	return false, c.awaitWrite(ctx, revision, changes.Len, err)
}

// awaitWrite takes the outcome of a write of so many changes, and waits until they have come back.
func (c *Replica) awaitWrite(ctx context.Context, revision int64, changes int, errWrite error) error {
	if errors.Is(errWrite, etcd.ErrFull) {
		return errWrite
	}
	if errWrite != nil {
		return api.Errorf(api.Unavailable,
			"etcd did not confirm the change (%v), and may yet make it; try again, which is harmless", errWrite)
	}
	if err := c.await(ctx, revision, clusterTimeout+time.Duration(changes)*100*time.Microsecond); err != nil {
		return api.Errorf(api.Unavailable,
			"etcd took the change and the other relays use it, but this one does not yet: %v", err)
	}
	return nil
}

// planForCluster returns the changes of a batch, the mark that they rest on, and whether every request made a change.
func (c *Replica) planForCluster(batch []*request) (changes bindings.Changes, mark store.Mark, allChange bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.editor.Discard()
	accepted := c.plan(batch)
	changes = bindings.Concat(accepted)
	c.reasons = map[bindings.Key]string{}
	for i := range min(changes.Len, cluster.MaxChanges) {
		if change := changes.At(i); change.Removal != "" {
			c.reasons[bindings.KeyOf(&change.Binding)] = change.Removal
		}
	}
	return changes, c.mark, len(accepted) == len(batch)
}

// await waits until the store has a revision.
func (c *Replica) await(ctx context.Context, revision int64, timeout time.Duration) error {
	first := c.currentMark()
	err := errors.New("its copy is behind etcd")
	c.changed.Within(ctx, timeout, func() bool {
		mark := c.currentMark()
		switch status := c.Status(); {
		case mark.Cluster != first.Cluster:
			err = errors.New("the cluster was reseeded meanwhile")
		case mark.Revision >= revision:
			err = nil
		case status.Outage != "":
			err = errors.New(status.Outage)
			return !status.IsAway // etcd has just answered, which the follower may not know yet
		default:
			return false
		}
		return true
	})
	return err
}

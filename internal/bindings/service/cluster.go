package service

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
)

// clusterTimeout is how long a change waits for other relays, and for a bad member of etcd to be passed over.
const clusterTimeout = 6 * time.Second

// writeToCluster writes a batch's changes to etcd, and waits until they have come back from there.
func (s *Service) writeToCluster(ctx context.Context, batch []*request) error {
	deadline := time.Now().Add(clusterTimeout)
	for {
		if outage := s.outage.Load(); outage != nil {
			return bindings.Refuse(bindings.ErrUnavailable, "nothing was changed, and forwarding goes on: %s", *outage)
		}
		_, moved := s.mark()
		retry, err := s.tryCluster(ctx, batch)
		if !retry {
			return err
		}
		if time.Now().After(deadline) || ctx.Err() != nil {
			for _, req := range batch {
				req.err = nil // a refusal may rest on a stale copy
			}
			return bindings.Refuse(bindings.ErrUnavailable, "nothing was changed: %v", err)
		}
		select {
		case <-moved:
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// tryCluster reports whether its error left everything as it was, so that it may be tried again.
func (s *Service) tryCluster(ctx context.Context, batch []*request) (retry bool, err error) {
	var lock *cluster.Lock
	mark, _ := s.mark()
	if batch[0].size > cluster.MaxChanges {
		if lock, err = s.cluster.Lock(ctx, mark); err != nil {
			return true, err
		}
		defer lock.Release()
		if err := s.await(ctx, lock.Revision, clusterTimeout); err != nil {
			return true, err
		}
	}
	changes, mark, allChange := s.planForCluster(batch)
	if !allChange && lock == nil {
		// A refusal or a repeat writes nothing that etcd could check, so it needs a copy that is current.
		now, err := s.cluster.Check(ctx, mark)
		if err == nil && now.Head > mark.Revision {
			if err = s.await(ctx, now.Head, clusterTimeout); err == nil {
				changes, mark, _ = s.planForCluster(batch)
			}
		}
		if err != nil {
			return true, err
		}
	}
	if changes.Len == 0 {
		return false, nil
	}
	revision, err := s.cluster.Write(ctx, mark, lock, changes)
	if errors.Is(err, cluster.ErrStale) {
		return true, err
	}
	if err != nil {
		return false, bindings.Refuse(bindings.ErrUnavailable,
			"etcd did not confirm the change (%v), and may yet make it; try again, which is harmless", err)
	}
	if err := s.await(ctx, revision, clusterTimeout+time.Duration(changes.Len)*100*time.Microsecond); err != nil {
		return false, bindings.Refuse(bindings.ErrUnavailable,
			"etcd took the change and the other relays use it, but this one does not yet: %v", err)
	}
	return false, nil
}

// planForCluster returns the changes of a batch, the mark that they rest on, and whether every request made a change.
func (s *Service) planForCluster(batch []*request) (changes bindings.Changes, mark store.Mark, allChange bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.editor.Discard()
	accepted := s.plan(batch)
	changes = bindings.Concat(accepted)
	s.following.reasons = map[bindings.Key]string{}
	for i := range min(changes.Len, cluster.MaxChanges) {
		if c := changes.At(i); c.Removal != "" {
			s.following.reasons[bindings.KeyOf(&c.Binding)] = c.Removal
		}
	}
	return changes, s.following.mark, len(accepted) == len(batch)
}

// await waits until the store has a revision.
func (s *Service) await(ctx context.Context, revision int64, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	first, _ := s.mark()
	check := time.Tick(100 * time.Millisecond)
	for {
		mark, moved := s.mark()
		switch outage := s.outage.Load(); {
		case mark.Cluster != first.Cluster:
			return errors.New("the cluster was reseeded meanwhile")
		case mark.Revision >= revision:
			return nil
		case outage != nil:
			return errors.New(*outage)
		case ctx.Err() != nil:
			return errors.New("its copy is behind etcd")
		}
		select {
		case <-moved:
		case <-check:
		}
	}
}

// Reseed makes this relay's copy the truth for a cluster whose etcd has lost changes, and returns how many
// bindings that is.
func (s *Service) Reseed(ctx context.Context) (n int, err error) {
	if s.cluster == nil {
		return 0, bindings.Refuse(bindings.ErrInvalid, "this relay has no [cluster], so its store is the truth already")
	}
	err = s.run(ctx, &request{size: runsAlone, instead: func(ctx context.Context) error {
		n, err = s.reseed(ctx)
		return err
	}})
	return n, err
}

func (s *Service) reseed(ctx context.Context) (int, error) {
	mark, _ := s.mark()
	now, err := s.cluster.Check(ctx, mark)
	switch {
	case mark.Cluster == "":
		return 0, bindings.Refuse(bindings.ErrConflict,
			"this relay has never had a copy, and would empty the cluster; run this on one that has")
	case err == nil || errors.Is(err, cluster.ErrReread):
		return 0, bindings.Refuse(bindings.ErrConflict, "etcd has lost nothing that this relay has, "+
			"so there is nothing to mend; see softwired status on the others")
	case !errors.Is(err, cluster.ErrDiverged):
		return 0, bindings.Refuse(bindings.ErrUnavailable, "etcd is away (%v), so nothing was changed; try again", err)
	}
	s.mu.Lock()
	all := make([]bindings.Record, 0, s.store.Len())
	err = s.store.Each(bindings.Key{}, func(r *bindings.Record) bool {
		all = append(all, *r)
		return true
	})
	s.mu.Unlock()
	if err != nil {
		return 0, err
	}
	changes := bindings.Changes{
		Len: len(all), At: func(i int) bindings.Change { return bindings.Change{Record: all[i]} },
	}
	if err := s.cluster.Reseed(ctx, mark, now, changes); err != nil {
		return 0, bindings.Refuse(bindings.ErrUnavailable,
			"the reseed did not finish (%v), and every relay keeps its copy; run it again", err)
	}
	s.log.Audit.Info("reseeded the cluster", zap.Int("bindings", len(all)))
	for deadline := time.Now().Add(10 * clusterTimeout); s.outage.Load() != nil && time.Now().Before(deadline) &&
		ctx.Err() == nil; {
		time.Sleep(20 * time.Millisecond) // so that the next change succeeds
	}
	_ = s.log.Audit.Sync()
	return len(all), nil
}

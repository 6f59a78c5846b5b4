package service

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"
	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
	"softwired/internal/fleet/conn"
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
		if errors.Is(err, conn.ErrFull) {
			return bindings.Refuse(bindings.ErrFull, "nothing was changed: %v", err)
		}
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
		if err := s.finishIntent(ctx, lock); err != nil {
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
	if changes.Len > cluster.MaxChanges && changes.At(0).Removal != "" {
		return false, s.replaceInCluster(ctx, lock, changes)
	}
	revision, err := s.cluster.Write(ctx, mark, lock, changes)
	if errors.Is(err, cluster.ErrStale) {
		return true, err
	}
	if errors.Is(err, conn.ErrFull) {
		return false, err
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

// Reseeded is the outcome of a reseed.
type Reseeded struct {
	Bindings int
	Replaced int    // of etcd's bindings, which this relay's copy lacked
	SavedTo  string // the file that has those
}

// Reseed makes this relay's copy the truth for a cluster whose etcd has lost changes. Unless it is forced,
// it refuses if another relay's copy is known to be better.
func (s *Service) Reseed(ctx context.Context, force bool) (outcome Reseeded, err error) {
	if s.cluster == nil {
		return outcome, bindings.Refuse(bindings.ErrInvalid,
			"this relay has no [cluster], so its store is the truth already")
	}
	err = s.run(ctx, &request{size: runsAlone, instead: func(ctx context.Context) error {
		outcome, err = s.reseed(ctx, force)
		return err
	}})
	return outcome, err
}

func (s *Service) checkReseed(ctx context.Context, mark store.Mark, force bool) (cluster.State, error) {
	now, err := s.cluster.Check(ctx, mark)
	switch {
	case mark.Cluster == "":
		return now, bindings.Refuse(bindings.ErrConflict,
			"this relay has never had a copy, and would empty the cluster; run this on one that has")
	case err == nil || errors.Is(err, cluster.ErrReread):
		return now, bindings.Refuse(bindings.ErrConflict, "etcd has lost nothing that this relay has, "+
			"so there is nothing to mend; see softwired status on the others")
	case !errors.Is(err, cluster.ErrDiverged):
		return now, bindings.Refuse(bindings.ErrUnavailable,
			"etcd is away (%v), so nothing was changed; try again", err)
	case now.Best != "" && !force:
		return now, bindings.Refuse(bindings.ErrConflict, "the relay %s has changes that etcd lost "+
			"and this one lacks; run this there, or if that relay is gone for good, add --force", now.Best)
	}
	return now, nil
}

func (s *Service) reseed(ctx context.Context, force bool) (outcome Reseeded, err error) {
	mark, _ := s.mark()
	now, err := s.checkReseed(ctx, mark, force)
	if err != nil {
		return outcome, err
	}
	s.mu.Lock()
	all := make([]bindings.Record, 0, s.store.Len())
	err = s.store.Each(bindings.Key{}, func(r *bindings.Record) bool {
		all = append(all, *r)
		return true
	})
	s.mu.Unlock()
	if err == nil {
		outcome, err = s.saveReplaced(ctx, now, all)
	}
	if err != nil {
		return outcome, err
	}
	changes := bindings.Changes{
		Len: len(all), At: func(i int) bindings.Change { return bindings.Change{Record: all[i]} },
	}
	if err := s.cluster.Reseed(ctx, mark, now, changes); err != nil {
		return outcome, bindings.Refuse(bindings.ErrUnavailable,
			"the reseed did not finish (%v), and every relay keeps its copy; run it again", err)
	}
	s.log.Audit.Info("reseeded the cluster", zap.Int("bindings", len(all)))
	for deadline := time.Now().Add(10 * clusterTimeout); s.outage.Load() != nil && time.Now().Before(deadline) &&
		ctx.Err() == nil; {
		time.Sleep(20 * time.Millisecond) // so that the next change succeeds
	}
	_ = s.log.Audit.Sync()
	return outcome, nil
}

// saveReplaced writes to a file those of etcd's bindings that a copy lacks. Some were removed in the changes that etcd
// lost, but others may have been made since the restore, by a relay that could not tell.
func (s *Service) saveReplaced(ctx context.Context, now cluster.State, kept []bindings.Record) (Reseeded, error) {
	outcome := Reseeded{Bindings: len(kept)}
	var text bytes.Buffer
	rows := csv.NewWriter(&text)
	_ = rows.Write(bindings.CSVHeader) // memory takes anything
	_, err := s.cluster.ReadAll(ctx, now, func(r *bindings.Record) {
		for len(kept) > 0 && bindings.Compare(&kept[0].Binding, &r.Binding) < 0 {
			kept = kept[1:]
		}
		if len(kept) == 0 || kept[0].Binding != r.Binding || !same(&kept[0], r) || renames(&kept[0], r) {
			_ = rows.Write(new(r.Row()).CSV())
			outcome.Replaced++
		}
	})
	rows.Flush()
	if err == nil && outcome.Replaced > 0 {
		outcome.SavedTo = filepath.Join(s.dir, time.Now().UTC().Format("replaced-20060102-150405.000.csv"))
		err = renameio.WriteFile(outcome.SavedTo, text.Bytes(), 0o600, renameio.WithTempDir(s.dir))
	}
	if err != nil {
		return outcome, bindings.Refuse(bindings.ErrUnavailable,
			"the bindings that it would replace cannot be saved (%v), so nothing was changed", err)
	}
	return outcome, nil
}

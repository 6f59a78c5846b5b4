package service

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"
	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/store"
)

// Reseed makes this relay's copy the truth for a cluster whose etcd has lost changes. Unless it is forced,
// it refuses if another relay's copy is known to be better.
func (c *Replica) Reseed(ctx context.Context, force bool) (outcome api.Reseeded, err error) {
	if c == nil {
		return outcome, api.Errorf(api.Invalid,
			"this relay has no [cluster], so its store is the truth already")
	}
	err = c.queue.alone(ctx, func(ctx context.Context) error {
		outcome, err = c.reseed(ctx, force)
		return err
	})
	return outcome, err
}

func (c *Replica) checkReseed(ctx context.Context, mark store.Mark, force bool) (cluster.State, error) {
	now, err := c.cluster.Check(ctx, mark)
	switch {
	case mark.Cluster == "":
		return now, api.Errorf(api.Conflict,
			"this relay has never had a copy, and would empty the cluster; run this on one that has")
	case err == nil || errors.Is(err, etcd.ErrReadAll):
		return now, api.Errorf(api.Conflict, "etcd has lost nothing that this relay has, "+
			"so there is nothing to mend; see softwired status on the others")
	case !cluster.HasDiverged(err):
		return now, api.Errorf(api.Unavailable,
			"etcd is away (%v), so nothing was changed; try again", err)
	case now.IsForked && !force:
		return now, api.Errorf(api.Conflict, "this relay and %s each have changes that etcd lost and the other lacks; "+
			"save that one's with softwired binding list --csv, run this with --force, and import those that you want",
			now.Best)
	case now.Best != "" && !force:
		return now, api.Errorf(api.Conflict, "the relay %s has changes that etcd lost "+
			"and this one lacks; run this there, or if that relay is gone for good, add --force", now.Best)
	}
	return now, nil
}

func (c *Replica) reseed(ctx context.Context, force bool) (outcome api.Reseeded, err error) {
	mark := c.currentMark()
	now, err := c.checkReseed(ctx, mark, force)
	if err != nil {
		return outcome, err
	}
	removed, err := c.cluster.UnseenRemovals(ctx, mark)
	if err != nil {
		return outcome, api.Errorf(api.Unavailable, "etcd is away (%v), so nothing was changed; try again", err)
	}
	c.mu.Lock()
	all := make([]bindings.Record, 0, c.store.Len())
	err = c.store.Each(bindings.Key{}, func(r *bindings.Record) bool {
		if !removed[cluster.RemovalOf(r)] {
			all = append(all, *r)
		}
		return true
	})
	c.mu.Unlock()
	if err == nil {
		outcome, err = c.saveReplaced(ctx, now, all)
	}
	if err != nil {
		return outcome, err
	}
	changes := bindings.Changes{
		Len: len(all), At: func(i int) bindings.Change { return bindings.Change{Record: all[i]} },
	}
	if err := c.cluster.Reseed(ctx, mark, now, changes); err != nil {
		return outcome, api.Errorf(api.Unavailable,
			"the reseed did not finish (%v), and every relay keeps its copy; run it again", err)
	}
	c.log.Audit.Info("reseeded the cluster", zap.Int("bindings", len(all)))
	c.changed.Within(ctx, 10*clusterTimeout, func() bool { return c.Status().Outage == "" }) // for the next change
	_ = c.log.Audit.Sync()
	return outcome, nil
}

// saveReplaced writes to a file those of etcd's bindings that a copy lacks. Some were removed in the changes that etcd
// lost, but others may have been made since the restore, by a relay that could not tell.
func (c *Replica) saveReplaced(ctx context.Context, now cluster.State, kept []bindings.Record) (api.Reseeded, error) {
	outcome := api.Reseeded{Bindings: len(kept)}
	var text bytes.Buffer
	err := bindings.WriteCSV(&text, func(add func(*bindings.Record) error) error {
		_, err := c.cluster.ReadAll(ctx, now, func(r *bindings.Record) {
			for len(kept) > 0 && bindings.Compare(&kept[0].Binding, &r.Binding) < 0 {
				kept = kept[1:]
			}
			if len(kept) == 0 || kept[0].Binding != r.Binding || !same(&kept[0], r) || renames(&kept[0], r) {
				_ = add(r) // memory takes anything
				outcome.Replaced++
			}
		})
		return err
	})
	if err == nil && outcome.Replaced > 0 {
		outcome.SavedTo = filepath.Join(c.dir, time.Now().UTC().Format("replaced-20060102-150405.000.csv"))
		err = renameio.WriteFile(outcome.SavedTo, text.Bytes(), 0o600, renameio.WithTempDir(c.dir))
	}
	if err != nil {
		return outcome, api.Errorf(api.Unavailable,
			"the bindings that it would replace cannot be saved (%v), so nothing was changed", err)
	}
	return outcome, nil
}

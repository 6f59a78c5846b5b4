package keeper

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/cluster"
	"softwired/internal/store"
)

func (k *Keeper) mark() store.Mark {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.store.Mark()
}

// follow keeps the store a copy of the cluster.
func (k *Keeper) follow(ctx context.Context) {
	for reread := false; ; {
		err := k.followOnce(ctx, reread)
		if reread = errors.Is(err, cluster.ErrReread); reread {
			continue
		}
		if ctx.Err() != nil {
			return
		}
		if before := k.outage.Swap(new(err.Error())); before == nil || *before != err.Error() {
			k.log.Warn("cannot follow etcd; forwarding from the local copy, and refusing changes", zap.Error(err))
		}
		select {
		case <-ctx.Done():
		case <-time.After(500 * time.Millisecond):
		}
	}
}

func (k *Keeper) followOnce(ctx context.Context, reread bool) error {
	own := k.mark()
	now, err := k.cluster.Join(ctx)
	switch {
	case err != nil:
		return err
	case own.Cluster != "" && (now.Cluster != own.Cluster || now.Revision < own.Revision):
		return fmt.Errorf("it was emptied, replaced or restored, and following it would lose bindings; save them with binding list --csv, restart without %s, and import them", k.store.Path())
	case reread || own.Cluster == "":
		if err := k.reread(ctx, now); err != nil {
			return err
		}
	}
	if k.outage.Swap(nil) != nil {
		k.log.Info("following etcd")
	}
	return k.cluster.Follow(ctx, k.mark(), func(revision int64) bool { return revision <= k.mark().Revision }, k.applyRevised)
}

func (k *Keeper) applyRevised(revised []cluster.Revised) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	mark := k.store.Mark()
	revised = slices.DeleteFunc(revised, func(r cluster.Revised) bool { return r.Revision <= mark.Revision }) // this relay's own
	d := &draft{k, map[bindings.Key]*bindings.Record{}}
	var changes []bindings.Change
	for _, r := range revised {
		key, wanted := bindings.KeyOf(&r.Binding), &r.Record
		if mark.Revision = r.Revision; r.Removal != "" {
			wanted = nil
		}
		old, err := d.get(key)
		if err != nil {
			return err
		}
		changes, d.pending[key] = appendDifference(changes, old, wanted), wanted
	}
	if len(revised) == 0 {
		return nil
	}
	return k.mirror(changes, mark)
}

// appendDifference appends what turns one record into another. Either may be nil.
func appendDifference(changes []bindings.Change, old, wanted *bindings.Record) []bindings.Change {
	if old != nil && (wanted == nil || !same(old, wanted)) {
		changes = append(changes, bindings.Change{Record: *old, Removal: "removed by another relay"})
	}
	if wanted != nil && (old == nil || *old != *wanted) {
		changes = append(changes, bindings.Change{Record: *wanted})
	}
	return changes
}

// mirror makes changes that the cluster has made already, and so cannot be refused.
func (k *Keeper) mirror(changes []bindings.Change, mark store.Mark) error {
	before := k.editor.Draft()
	_ = apply(k.editor, k.domains, bindings.These(changes...), k.leaveOut)
	return k.finish(bindings.These(changes...), mark, before)
}

// reread compares all of the cluster with the store.
func (k *Keeper) reread(ctx context.Context, now store.Mark) error {
	var wanted []bindings.Record
	if err := k.cluster.ReadAll(ctx, now.Revision, func(r *bindings.Record) { wanted = append(wanted, *r) }); err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.store.Mark().Revision > now.Revision {
		return nil // this relay has written since, which it can only when it lacks nothing
	}
	var changes []bindings.Change
	err := k.store.Each(bindings.Key{}, func(old *bindings.Record) bool {
		var match *bindings.Record
		for stored := bindings.KeyOf(&old.Binding); len(wanted) > 0; wanted = wanted[1:] {
			if key := bindings.KeyOf(&wanted[0].Binding); string(key[:]) > string(stored[:]) {
				break
			} else if key == stored {
				match = &wanted[0]
			} else {
				changes = appendDifference(changes, nil, &wanted[0])
			}
		}
		changes = appendDifference(changes, old, match)
		return true
	})
	if err != nil {
		return err
	}
	for i := range wanted {
		changes = appendDifference(changes, nil, &wanted[i])
	}
	// Removals come first, since an addition may need their ports.
	slices.SortStableFunc(changes, func(a, b bindings.Change) int { return len(b.Removal) - len(a.Removal) })
	return k.mirror(changes, now)
}

package service

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
)

func (s *Service) mark() store.Mark {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.store.Mark()
}

// follow keeps the store a copy of the cluster.
func (s *Service) follow(ctx context.Context) {
	for reread := false; ; {
		err := s.followOnce(ctx, reread)
		if reread = errors.Is(err, cluster.ErrReread); reread {
			continue
		}
		if ctx.Err() != nil {
			return
		}
		if before := s.outage.Swap(new(err.Error())); before == nil || *before != err.Error() {
			s.log.Warn("cannot follow etcd; forwarding from the local copy, and refusing changes", zap.Error(err))
		}
		select {
		case <-ctx.Done():
		case <-time.After(500 * time.Millisecond):
		}
	}
}

func (s *Service) followOnce(ctx context.Context, reread bool) error {
	own := s.mark()
	now, err := s.cluster.Join(ctx)
	switch {
	case err != nil:
		return err
	case own.Cluster != "" && (now.Cluster != own.Cluster || now.Revision < own.Revision):
		return fmt.Errorf("it was emptied, replaced or restored, and following it would lose bindings; save them with binding list --csv, restart without %s, and import them", s.store.Path())
	case reread || own.Cluster == "":
		if err := s.reread(ctx, now); err != nil {
			return err
		}
	}
	if s.outage.Swap(nil) != nil {
		s.log.Info("following etcd")
	}
	return s.cluster.Follow(ctx, s.mark(), func(revision int64) bool { return revision <= s.mark().Revision }, s.applyRevised)
}

func (s *Service) applyRevised(revised []cluster.Revised) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	mark := s.store.Mark()
	revised = slices.DeleteFunc(revised, func(r cluster.Revised) bool { return r.Revision <= mark.Revision }) // this relay's own
	d := &draft{s, map[bindings.Key]*bindings.Record{}}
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
	return s.mirror(changes, mark)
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
func (s *Service) mirror(changes []bindings.Change, mark store.Mark) error {
	before := s.editor.Draft()
	_ = apply(s.editor, s.domains, bindings.These(changes...), s.leaveOut)
	return s.finish(bindings.These(changes...), mark, before)
}

// reread compares all of the cluster with the store.
func (s *Service) reread(ctx context.Context, now store.Mark) error {
	var wanted []bindings.Record
	if err := s.cluster.ReadAll(ctx, now.Revision, func(r *bindings.Record) { wanted = append(wanted, *r) }); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.store.Mark().Revision > now.Revision {
		return nil // this relay has written since, which it can only when it lacks nothing
	}
	var changes []bindings.Change
	err := s.store.Each(bindings.Key{}, func(old *bindings.Record) bool {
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
	return s.mirror(changes, now)
}

package service

import (
	"cmp"
	"context"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/store"
)

// A localError is a failure of this relay's own store.
type localError struct{ error }

func (e localError) Error() string {
	if api.KindOf(e.error) == api.DiskFull {
		return "the disk is full, so this relay cannot keep its copy; free some space in state_dir"
	}
	return "this relay cannot keep its copy: " + e.error.Error()
}

func (c *Replica) applyFollowed(followed []bindings.Change, mark store.Mark, head int64) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var changes []bindings.Change
	if len(followed) > 0 {
		var err error
		damage := c.store.Hold(func() { changes, err = c.changesFor(followed) })
		if err := cmp.Or(err, damage); err != nil {
			return localError{err}
		}
	}
	if err := c.applyFromCluster(changes, mark); err != nil {
		return err
	}
	c.History.NoteHead(mark.Revision, head)
	return nil
}

// changesFor returns what some of the cluster's changes come to in the store. Hold mu.
func (c *Replica) changesFor(followed []bindings.Change) ([]bindings.Change, error) {
	when := c.History.WhenMade()
	d := &draft{Table: c.Table, pending: make(map[bindings.Key]*bindings.Record, len(followed))}
	changes := make([]bindings.Change, 0, len(followed))
	for i := range followed {
		key := bindings.KeyOf(&followed[i].Binding)
		wanted := &followed[i].Record
		if followed[i].Removal != "" {
			wanted = nil
		}
		old, err := d.get(key)
		if err != nil {
			return nil, err
		}
		first := len(changes)
		changes = c.appendDifference(changes, old, wanted, when)
		if len(changes) > first && followed[i].Removal == cluster.Replaced {
			changes[first].Removal = cluster.Replaced
		}
		d.pending[key] = wanted
	}
	return changes, nil
}

// appendDifference appends what turns one record into another. Either may be nil.
func (c *Replica) appendDifference(
	changes []bindings.Change,
	old, wanted *bindings.Record,
	when bindings.When,
) []bindings.Change {
	if old != nil && (wanted == nil || !same(old, wanted)) {
		why := cmp.Or(c.reasons[bindings.KeyOf(&old.Binding)], "removed by another relay")
		changes = append(changes, bindings.Change{Record: *old, Removal: why, When: when})
	}
	if wanted != nil && (old == nil || *old != *wanted) {
		changes = append(changes, bindings.Change{Record: *wanted, When: when})
	}
	return changes
}

// applyFromCluster makes changes that the cluster has made already, and so cannot be refused.
func (c *Replica) applyFromCluster(changes []bindings.Change, mark store.Mark) error {
	if len(changes) > 0 || mark.Cluster != c.store.Mark().Cluster {
		before := c.editor.Draft()
		ordered := bindings.These(removalsFirst(changes)...)
		_ = c.apply(ordered, c.leaveOut) // that never refuses
		if err := c.finish(bindings.These(changes...), mark, before); err != nil {
			return localError{err}
		}
		c.adoption.follow(ordered)
	}
	c.mark = mark
	c.setStatus(func(s *Status) {
		s.HasCopy = true
		s.Revision = mark.LastWrite
	})
	return nil
}

// removalsFirst returns changes that come to the same. An addition may need the ports of a removal, and
// etcd has those of one transaction in whatever order their writer chose.
func removalsFirst(changes []bindings.Change) (ordered []bindings.Change) {
	removedAt := map[bindings.Key]int{}
	for i := range changes {
		if c := &changes[i]; c.Removal != "" {
			ordered = append(ordered, *c)
			removedAt[bindings.KeyOf(&c.Binding)] = i
		}
	}
	if len(ordered) == 0 {
		return changes
	}
	for i := range changes {
		if c := &changes[i]; c.Removal == "" && i >= removedAt[bindings.KeyOf(&c.Binding)] {
			ordered = append(ordered, *c)
		}
	}
	return ordered
}

// reread compares all of the cluster with the store.
func (c *Replica) reread(ctx context.Context, now cluster.State) error {
	var wanted []bindings.Record
	mark, err := c.cluster.ReadAll(ctx, now, func(r *bindings.Record) { wanted = append(wanted, *r) })
	if err != nil {
		return err
	}
	c.log.Info("read all of etcd's bindings", zap.Int("bindings", len(wanted)))
	c.mu.Lock()
	defer c.mu.Unlock()
	var changes []bindings.Change
	var when bindings.When
	c.History.NoteGap()
	err = c.store.Each(bindings.Key{}, func(old *bindings.Record) bool {
		var match *bindings.Record
		for stored := bindings.KeyOf(&old.Binding); len(wanted) > 0; wanted = wanted[1:] {
			key := bindings.KeyOf(&wanted[0].Binding)
			if string(key[:]) > string(stored[:]) {
				break
			}
			if key == stored {
				match = &wanted[0]
			} else {
				changes = c.appendDifference(changes, nil, &wanted[0], when)
			}
		}
		changes = c.appendDifference(changes, old, match, when)
		return true
	})
	if err != nil {
		return localError{err}
	}
	for i := range wanted {
		changes = c.appendDifference(changes, nil, &wanted[i], when)
	}
	return c.applyFromCluster(removalsFirst(changes), mark)
}

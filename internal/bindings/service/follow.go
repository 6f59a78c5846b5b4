package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
)

// A followState is how far the store has followed the cluster. Every change gets to the store that way,
// this relay's own too. Hold Service.mu.
type followState struct {
	mark    store.Mark              // ahead of the store's, by revisions that changed nothing in it
	moved   chan struct{}           // closed when the mark moves
	heard   time.Time               // when etcd last answered
	reasons map[bindings.Key]string // for the removals that this relay is writing

	inStep  checkpoint // the last that the copy has reached
	pending checkpoint // one that it has not, if any
}

// A checkpoint is the revision of the cluster's last change, as it was at some moment.
type checkpoint struct {
	head  int64
	at    time.Time
	stamp int64
}

// maxLag is how far behind the cluster a copy may be, and still count as in step.
const maxLag = 3 * time.Second

func (c checkpoint) isRecent() bool { return time.Since(c.at) <= maxLag }

// noteHead takes the revision of the cluster's last change, as it is now. Hold mu.
func (s *Service) noteHead(head int64) {
	f := &s.following
	now := checkpoint{head, time.Now(), s.stamp()}
	f.heard = now.at
	switch {
	case f.mark.Revision >= head:
		f.inStep = now
		f.pending = checkpoint{}
	case f.pending == checkpoint{}:
		f.pending = now
	case f.mark.Revision >= f.pending.head: // changes come without a pause
		f.inStep = f.pending
		f.pending = now
	}
	s.record()
}

func (s *Service) mark() (store.Mark, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.following.mark, s.following.moved
}

// follow keeps the store a copy of the cluster.
func (s *Service) follow(ctx context.Context) {
	failures, reread := 0, false
	for ctx.Err() == nil {
		started := time.Now()
		err := s.followOnce(ctx, reread)
		if reread = errors.Is(err, cluster.ErrReread); reread || ctx.Err() != nil {
			continue
		}
		var local localError
		if errors.As(err, &local) {
			s.isBehind.Store(true)
			s.setOutage(err.Error())
		} else if errors.Is(err, cluster.ErrDiverged) {
			s.setOutage(err.Error())
		} else if s.heardSince(started) {
			failures = 1
		} else {
			failures++
		}
		// One member that fails is no outage, and nor is an election.
		if failures > s.cluster.Members() && !s.heardSince(time.Now().Add(-s.cluster.Failover())) {
			s.setOutage(fmt.Sprintf("etcd is away (%v)", err))
			failures = s.cluster.Members()
		}
		pause := 20 * time.Millisecond
		if s.outage.Load() != nil || failures >= s.cluster.Members() {
			pause = 300 * time.Millisecond
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

func (s *Service) heardSince(t time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.following.heard.After(t)
}

func (s *Service) setOutage(why string) {
	if before := s.outage.Swap(&why); before == nil || *before != why {
		s.log.Warn("cannot follow etcd; forwarding from the local copy, and refusing changes", zap.String("why", why))
	}
}

// A localError is a failure of this relay's own store.
type localError struct{ error }

func (e localError) Error() string {
	if errors.Is(e.error, bindings.ErrFull) {
		return "the disk is full, so this relay cannot keep its copy; free some space in state_dir"
	}
	return "this relay cannot keep its copy: " + e.error.Error()
}

func (s *Service) followOnce(ctx context.Context, reread bool) error {
	mark, _ := s.mark()
	now, err := s.cluster.Check(ctx, mark)
	if err == nil || errors.Is(err, cluster.ErrDiverged) {
		s.isPassedOver.Store(now.Best != "")
	}
	if reread && err == nil || errors.Is(err, cluster.ErrReread) {
		err = s.reread(ctx, now)
	}
	if err != nil {
		return err
	}
	apply := func(changes []bindings.Change, mark store.Mark, head int64) error {
		err := s.applyFollowed(changes, mark, head)
		if err == nil && mark.Revision >= now.Head {
			s.endOutage()
		}
		return err
	}
	mark, _ = s.mark()
	if err := apply(nil, mark, now.Head); err != nil {
		return err
	}
	return s.cluster.Follow(ctx, mark, apply)
}

func (s *Service) endOutage() {
	s.isBehind.Store(false)
	s.isPassedOver.Store(false)
	if s.outage.Swap(nil) != nil {
		s.log.Info("following etcd")
	}
}

func (s *Service) applyFollowed(followed []bindings.Change, mark store.Mark, head int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A change that comes late was made at some point since the copy was last in step.
	var when bindings.When
	if last := s.following.inStep; !last.isRecent() {
		when.Earliest = last.stamp
	}
	d := &pendingStore{Service: s, pending: make(map[bindings.Key]*bindings.Record, len(followed))}
	changes := make([]bindings.Change, 0, len(followed))
	for i := range followed {
		c := &followed[i]
		key := bindings.KeyOf(&c.Binding)
		wanted := &c.Record
		if c.Removal != "" {
			wanted = nil
		}
		old, err := d.get(key)
		if err != nil {
			return localError{err}
		}
		changes = s.appendDifference(changes, old, wanted, when)
		d.pending[key] = wanted
	}
	if err := s.applyFromCluster(changes, mark); err != nil {
		return err
	}
	s.noteHead(head)
	return nil
}

// appendDifference appends what turns one record into another. Either may be nil.
func (s *Service) appendDifference(
	changes []bindings.Change,
	old, wanted *bindings.Record,
	when bindings.When,
) []bindings.Change {
	if old != nil && (wanted == nil || !same(old, wanted)) {
		why := cmp.Or(s.following.reasons[bindings.KeyOf(&old.Binding)], "removed by another relay")
		changes = append(changes, bindings.Change{Record: *old, Removal: why, When: when})
	}
	if wanted != nil && (old == nil || *old != *wanted) {
		changes = append(changes, bindings.Change{Record: *wanted, When: when})
	}
	return changes
}

// applyFromCluster makes changes that the cluster has made already, and so cannot be refused.
func (s *Service) applyFromCluster(changes []bindings.Change, mark store.Mark) error {
	if len(changes) > 0 || mark.Cluster != s.store.Mark().Cluster {
		before := s.editor.Draft()
		ordered := bindings.These(removalsFirst(changes)...)
		_ = s.apply(ordered, s.leaveOut(&s.editedTable)) // that never refuses
		if err := s.finish(bindings.These(changes...), mark, before); err != nil {
			return localError{err}
		}
		s.adoption.follow(ordered)
	}
	f := &s.following
	if mark != f.mark {
		close(f.moved)
		f.mark = mark
		f.moved = make(chan struct{})
	}
	s.hasCopy.Store(true)
	s.revision.Store(mark.LastWrite)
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
func (s *Service) reread(ctx context.Context, now cluster.State) error {
	var wanted []bindings.Record
	mark, err := s.cluster.ReadAll(ctx, now, func(r *bindings.Record) { wanted = append(wanted, *r) })
	if err != nil {
		return err
	}
	s.log.Info("read all of etcd's bindings", zap.Int("bindings", len(wanted)))
	s.mu.Lock()
	defer s.mu.Unlock()
	var changes []bindings.Change
	var when bindings.When
	// A binding may have come and gone meanwhile, without a trace.
	if s.history != nil {
		s.history.Retract(s.following.inStep.stamp)
		_ = s.history.Record(false) // the next record reports a failure
		s.history.Break()
	}
	s.following.inStep = checkpoint{}
	s.following.pending = checkpoint{}
	err = s.store.Each(bindings.Key{}, func(old *bindings.Record) bool {
		var match *bindings.Record
		for stored := bindings.KeyOf(&old.Binding); len(wanted) > 0; wanted = wanted[1:] {
			key := bindings.KeyOf(&wanted[0].Binding)
			if string(key[:]) > string(stored[:]) {
				break
			}
			if key == stored {
				match = &wanted[0]
			} else {
				changes = s.appendDifference(changes, nil, &wanted[0], when)
			}
		}
		changes = s.appendDifference(changes, old, match, when)
		return true
	})
	if err != nil {
		return localError{err}
	}
	for i := range wanted {
		changes = s.appendDifference(changes, nil, &wanted[i], when)
	}
	return s.applyFromCluster(removalsFirst(changes), mark)
}

// A ClusterStatus says whether a relay is in step with its cluster.
type ClusterStatus struct {
	Clustered bool
	Outage    string // why bindings cannot change; empty if they can
	HasCopy   bool   // it has had the cluster's bindings at some time
	IsBehind  bool   // etcd has changes that it cannot store, and so does not use
	Revision  int64  // etcd's, of the last change in its copy; 0 if another relay's is the one to reseed from
}

// ClusterStatus takes no lock, so it answers even during an import.
func (s *Service) ClusterStatus() ClusterStatus {
	status := ClusterStatus{
		Clustered: s.cluster != nil,
		Outage:    *cmp.Or(s.outage.Load(), new("")),
		HasCopy:   s.hasCopy.Load(),
		IsBehind:  s.isBehind.Load(),
	}
	if !s.isPassedOver.Load() {
		status.Revision = s.revision.Load()
	}
	return status
}

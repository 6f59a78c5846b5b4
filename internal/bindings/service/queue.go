package service

import (
	"context"
	"errors"
	"time"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
)

// A job works out its changes when its turn comes, from the bindings as they then are.
type job struct {
	size int // about how many changes
	plan func(*draft) (bindings.Changes, error)
	err  error
	done chan struct{}
}

// A draft is the store, with the changes of earlier jobs in the same batch.
type draft struct {
	*Service
	pending map[bindings.Key]*bindings.Record
}

func (d *draft) touched(key bindings.Key) bool {
	_, ok := d.pending[key]
	return ok
}

func (d *draft) get(key bindings.Key) (*bindings.Record, error) {
	if d.touched(key) {
		return d.pending[key], nil
	}
	return d.store.Get(key)
}

func (s *Service) submit(ctx context.Context, size int, plan func(*draft) (bindings.Changes, error)) error {
	j := &job{size: size, plan: plan, done: make(chan struct{})}
	select {
	case s.jobs <- j:
		<-j.done
		return j.err
	case <-s.stopped:
		return bindings.Refuse(bindings.ErrUnavailable, "the relay is stopping; try again once it is back")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// serve takes all the jobs that wait as one batch, so that they share a write to disk.
func (s *Service) serve(ctx context.Context) {
	defer close(s.stopped)
	const mostJobs = cluster.MostChanges / 4
	for {
		var batch []*job
		select {
		case j := <-s.jobs:
			batch = append(batch, j)
		case <-ctx.Done():
			return
		}
		// On one core the other clients' requests are read only while this waits.
		for waiting := batch[0].size == 1; waiting && len(batch) < mostJobs; {
			select {
			case j := <-s.jobs:
				if j.size > 1 { // an import goes alone
					s.complete(ctx, []*job{j})
				} else {
					batch = append(batch, j)
				}
			case <-time.After(200 * time.Microsecond):
				waiting = false
			}
		}
		s.complete(ctx, batch)
	}
}

func (s *Service) complete(ctx context.Context, batch []*job) {
	err := s.attempt(ctx, batch)
	for deadline := time.Now().Add(5 * time.Second); errors.Is(err, cluster.ErrStale) && time.Now().Before(deadline); {
		time.Sleep(2 * time.Millisecond) // for the other relay's change to arrive
		err = s.attempt(ctx, batch)
	}
	if errors.Is(err, cluster.ErrStale) {
		err = bindings.Refuse(bindings.ErrUnavailable, "%v", err)
	}
	for _, j := range batch {
		if j.err == nil {
			j.err = err
		}
		close(j.done)
	}
}

// attempt gives each job that cannot be done its own error, and returns that of the others.
func (s *Service) attempt(ctx context.Context, batch []*job) error {
	if outage := s.outage.Load(); outage != nil {
		return bindings.Refuse(bindings.ErrUnavailable, "etcd is away (%s), so nothing was changed; forwarding goes on, and changes can once it is back", *outage)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	d, before := &draft{s, map[bindings.Key]*bindings.Record{}}, s.editor.Draft()
	var accepted []bindings.Changes
	for _, j := range batch {
		var changes bindings.Changes
		if changes, j.err = j.plan(d); j.err == nil {
			j.err = apply(s.editor, s.domains, changes, blame)
		}
		if j.err != nil || changes.Len == 0 {
			continue
		}
		accepted = append(accepted, changes)
		for i := 0; i < changes.Len && len(batch) > 1; i++ {
			c := changes.At(i)
			if d.pending[bindings.KeyOf(&c.Binding)] = nil; c.Removal == "" {
				d.pending[bindings.KeyOf(&c.Binding)] = &c.Record
			}
		}
	}
	changes, mark := bindings.Concat(accepted), store.Mark{}
	if s.cluster != nil {
		// Even with nothing to write, since a refusal or a repeat may rest on a stale copy.
		var err error
		mark = s.store.Mark()
		if mark.Revision, err = s.cluster.Write(ctx, mark, changes); errors.Is(err, cluster.ErrStale) {
			s.editor.Discard()
			return err
		} else if err != nil {
			s.editor.Discard()
			return bindings.Refuse(bindings.ErrUnavailable, "etcd did not confirm the change (%v), and may yet make it; try again, which is harmless", err)
		}
	}
	if changes.Len == 0 {
		return nil
	}
	return s.finish(changes, mark, before)
}

func blame(r *bindings.Record, why error) error {
	if r.Line > 0 {
		return bindings.Refuse(bindings.ErrConflict, "line %d: %v", r.Line, why)
	}
	return bindings.Refuse(bindings.ErrConflict, "%v", why)
}

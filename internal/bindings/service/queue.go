package service

import (
	"cmp"
	"context"
	"time"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
)

// A job works out its changes when its turn comes, from the bindings as they then are.
type job struct {
	size    int // 1, or for one that goes alone, more: about how many changes
	plan    func(*draft) (bindings.Changes, error)
	instead func(context.Context) error // of a plan
	err     error
	done    chan struct{}
}

const alone = 2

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
	return s.run(ctx, &job{size: size, plan: plan})
}

func (s *Service) run(ctx context.Context, j *job) error {
	j.done = make(chan struct{})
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
	var err error
	switch {
	case batch[0].instead != nil:
		err = batch[0].instead(ctx)
	case s.cluster != nil:
		err = s.share(ctx, batch)
	default:
		err = s.keep(batch)
	}
	for _, j := range batch {
		j.err = cmp.Or(j.err, err)
		close(j.done)
	}
}

// keep is complete for a relay that is alone.
func (s *Service) keep(batch []*job) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.editor.Draft()
	changes := bindings.Concat(s.plan(batch))
	if changes.Len == 0 {
		return nil
	}
	if err := s.finish(changes, store.Mark{}, before); err != nil {
		return err
	}
	s.adoption.follow(changes)
	return nil
}

// plan makes each job's changes to the editor's draft and returns them, or gives the job its error. Hold mu.
func (s *Service) plan(batch []*job) (accepted []bindings.Changes) {
	d := &draft{s, map[bindings.Key]*bindings.Record{}}
	for _, j := range batch {
		var changes bindings.Changes
		if changes, j.err = j.plan(d); j.err == nil {
			j.err = s.apply(changes, blame)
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
	return accepted
}

func blame(r *bindings.Record, why error) error {
	if r.Line > 0 {
		return bindings.Refuse(bindings.ErrConflict, "line %d: %v", r.Line, why)
	}
	return bindings.Refuse(bindings.ErrConflict, "%v", why)
}

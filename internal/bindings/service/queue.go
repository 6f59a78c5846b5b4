package service

import (
	"cmp"
	"context"
	"time"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/store"
)

// A request works out its changes when its turn comes, from the bindings as they then are.
type request struct {
	size         int // 1, or for one that goes alone, more: about how many changes
	plan         func(*pendingStore) (bindings.Changes, error)
	instead      func(context.Context) error // of a plan
	skipsRefused bool                        // it makes the changes that can be made
	err          error
	done         chan struct{}
}

const runsAlone = 2

// A pendingStore is the store, with the changes of earlier requests in the same batch.
type pendingStore struct {
	*Service
	pending map[bindings.Key]*bindings.Record
}

func (d *pendingStore) touched(key bindings.Key) bool {
	_, ok := d.pending[key]
	return ok
}

func (d *pendingStore) get(key bindings.Key) (*bindings.Record, error) {
	if d.touched(key) {
		return d.pending[key], nil
	}
	return d.store.Get(key)
}

func (s *Service) submit(ctx context.Context, size int, plan func(*pendingStore) (bindings.Changes, error)) error {
	return s.run(ctx, &request{size: size, plan: plan})
}

func (s *Service) run(ctx context.Context, req *request) error {
	req.done = make(chan struct{})
	select {
	case s.requests <- req:
		<-req.done
		return req.err
	case <-s.stopped:
		return bindings.Refuse(bindings.ErrUnavailable, "the relay is stopping; try again once it is back")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// serve takes all the requests that wait as one batch, so that they share a write to disk.
func (s *Service) serve(ctx context.Context) {
	defer close(s.stopped)
	const maxBatch = cluster.MaxChanges / 4
	for {
		var batch []*request
		select {
		case req := <-s.requests:
			batch = append(batch, req)
		case <-ctx.Done():
			return
		}
		// On one core the other clients' requests are read only while this waits.
		for waiting := batch[0].size == 1; waiting && len(batch) < maxBatch; {
			select {
			case req := <-s.requests:
				if req.size > 1 { // an import goes alone
					s.runBatch(ctx, []*request{req})
				} else {
					batch = append(batch, req)
				}
			case <-time.After(200 * time.Microsecond):
				waiting = false
			}
		}
		s.runBatch(ctx, batch)
	}
}

func (s *Service) runBatch(ctx context.Context, batch []*request) {
	var err error
	switch {
	case batch[0].instead != nil:
		err = batch[0].instead(ctx)
	case s.cluster != nil:
		err = s.writeToCluster(ctx, batch)
	default:
		err = s.writeLocally(batch)
	}
	for _, req := range batch {
		req.err = cmp.Or(req.err, err)
		close(req.done)
	}
}

// writeLocally stores a batch's changes and puts them to use, on a relay that has no cluster.
func (s *Service) writeLocally(batch []*request) error {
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

// plan makes each request's changes to the editor's draft and returns them. A request that is refused gets its
// error instead. Hold mu.
func (s *Service) plan(batch []*request) (accepted []bindings.Changes) {
	d := &pendingStore{s, map[bindings.Key]*bindings.Record{}}
	for _, req := range batch {
		var changes bindings.Changes
		changes, req.err = req.plan(d)
		if req.err == nil && req.skipsRefused {
			changes = s.applyWhatFits(changes)
		} else if req.err == nil {
			req.err = s.apply(changes, conflict)
		}
		if req.err != nil || changes.Len == 0 {
			continue
		}
		accepted = append(accepted, changes)
		for i := 0; i < changes.Len && len(batch) > 1; i++ {
			c := changes.At(i)
			d.pending[bindings.KeyOf(&c.Binding)] = nil
			if c.Removal == "" {
				d.pending[bindings.KeyOf(&c.Binding)] = &c.Record
			}
		}
	}
	return accepted
}

// applyWhatFits makes the changes that the draft can take, and returns them.
func (s *Service) applyWhatFits(changes bindings.Changes) bindings.Changes {
	refused := map[bindings.Record]bool{}
	_ = s.apply(changes, func(r *bindings.Record, why error) error {
		refused[*r] = true
		s.log.Error("left out a row of an import", zap.Stringer("binding", bindings.KeyOf(&r.Binding)), zap.Error(why))
		return nil
	})
	var made []bindings.Change
	for i := range changes.Len {
		if c := changes.At(i); !refused[c.Record] {
			made = append(made, c)
		}
	}
	return bindings.These(made...)
}

func conflict(r *bindings.Record, why error) error {
	if r.Line > 0 {
		return bindings.Refuse(bindings.ErrConflict, "line %d: %v", r.Line, why)
	}
	return bindings.Refuse(bindings.ErrConflict, "%v", why)
}

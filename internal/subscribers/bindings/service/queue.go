package service

import (
	"cmp"
	"context"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
)

// A request works out its changes when its turn comes, from the bindings as they then are.
type request struct {
	size    int // 1, or for one that goes alone, more: about how many changes
	plan    func(*draft) (bindings.Changes, error)
	instead func(context.Context) error // of a plan
	unit    string                      // what the Line of its bindings counts, if they have one

	err  error
	done chan struct{}
}

const runsAlone = 2

// conflict is the refusal of one of the request's bindings.
func (req *request) conflict(r *bindings.Record, why error) error {
	if r.Line > 0 {
		return api.Errorf(api.Conflict, "%s %d: %v", req.unit, r.Line, why)
	}
	return api.Errorf(api.Conflict, "%v", why)
}

// A queue takes requests in turn.
type queue struct {
	write    func(context.Context, []*request) error
	requests chan *request
	stopped  chan struct{}
}

func newQueue(write func(context.Context, []*request) error) *queue {
	return &queue{write: write, requests: make(chan *request), stopped: make(chan struct{})}
}

// alone runs f while no other request does.
func (q *queue) alone(ctx context.Context, f func(context.Context) error) error {
	return q.enqueue(ctx, &request{size: runsAlone, instead: f})
}

func (q *queue) submit(ctx context.Context, size int, plan func(*draft) (bindings.Changes, error)) error {
	return q.enqueue(ctx, &request{size: size, plan: plan})
}

func (q *queue) enqueue(ctx context.Context, req *request) error {
	req.done = make(chan struct{})
	select {
	case q.requests <- req:
		<-req.done
		return req.err
	case <-q.stopped:
		return api.Errorf(api.Unavailable, "the relay is stopping; try again once it is back")
	case <-ctx.Done():
		return ctx.Err()
	}
}

// serve takes all the requests that wait as one batch, so that they share a write to disk.
func (q *queue) serve(ctx context.Context) {
	defer close(q.stopped)
	const maxBatch = cluster.MaxChanges / 4
	for {
		var batch []*request
		select {
		case req := <-q.requests:
			batch = append(batch, req)
		case <-ctx.Done():
			return
		}
		// On one core the other clients' requests are read only while this waits.
		for waiting := batch[0].size == 1; waiting && len(batch) < maxBatch; {
			select {
			case req := <-q.requests:
				if req.size > 1 { // an import goes alone
					q.runBatch(ctx, []*request{req})
				} else {
					batch = append(batch, req)
				}
			case <-time.After(200 * time.Microsecond):
				waiting = false
			}
		}
		q.runBatch(ctx, batch)
	}
}

func (q *queue) runBatch(ctx context.Context, batch []*request) {
	var err error
	if batch[0].instead != nil {
		err = batch[0].instead(ctx)
	} else {
		err = q.write(ctx, batch)
	}
	for _, req := range batch {
		req.err = cmp.Or(req.err, err)
		close(req.done)
	}
}

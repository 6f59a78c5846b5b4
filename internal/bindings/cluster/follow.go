package cluster

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
)

// ErrMoved ends a Follow whose member is no longer the one in use.
var ErrMoved = errors.New("the member failed to answer")

// Follow passes on the changes after a mark, with the mark that they lead to, until something goes wrong.
// apply is also called with none each time the cluster is found in order. head is the revision of its last change.
func (c *Cluster) Follow(
	ctx context.Context,
	mark store.Mark,
	apply func(changes []bindings.Change, mark store.Mark, head int64) error,
) error {
	watching, cancel := context.WithCancel(ctx)
	defer cancel()
	f := follower{Cluster: c, mark: mark}
	started, hasMoved := c.Watch(watching, c.Prefix, mark.Revision+1)
	var answers etcd.WatchChan
	check := time.Tick(time.Second)
	for {
		var events []*etcd.Event
		var failed error
		select {
		case answers = <-started:
			continue
		case <-check:
		case answer, open := <-answers:
			events, failed = gather(answer, open, answers)
		}
		// The library resumes a watch in silence, on an etcd that may have been restored meanwhile. So nothing
		// is believed until the copy is known to be its past.
		now, err := c.Check(ctx, f.mark)
		if err = cmp.Or(err, failed); err == nil && hasMoved() {
			err = ErrMoved
		}
		var changes []bindings.Change
		if err == nil {
			changes, err = f.read(ctx, events)
		}
		if err == nil {
			err = apply(changes, f.mark, now.Head)
		}
		if err != nil {
			return err
		}
	}
}

// gather returns the events of an answer and of those that wait behind it, so that they share a write to disk.
func gather(answer etcd.WatchResponse, open bool, more etcd.WatchChan) (events []*etcd.Event, err error) {
	for {
		switch {
		case answer.CompactRevision != 0:
			return nil, ErrReread
		case !open || answer.Err() != nil:
			return nil, cmp.Or(answer.Err(), ErrMoved)
		}
		events = append(events, answer.Events...)
		if len(events) > 1<<14 {
			return events, nil
		}
		select {
		case answer, open = <-more:
		case <-time.After(50 * time.Microsecond):
			return events, nil
		}
	}
}

// A follower turns events into changes.
type follower struct {
	*Cluster
	mark      store.Mark
	importing etcd.LeaseID // if it saw the lock taken, and so has all that is staged
	staged    []staged
}

func (f *follower) read(ctx context.Context, events []*etcd.Event) (changes []bindings.Change, err error) {
	for _, e := range events {
		revision := e.Kv.ModRevision
		removed := e.Type == etcd.EventTypeDelete
		switch name := strings.TrimPrefix(string(e.Kv.Key), f.Prefix); {
		case strings.HasPrefix(name, "b/"):
			var change bindings.Change
			id, err := f.decode(&change, e.Kv.Key, e.Kv.Value)
			if err != nil {
				return nil, err
			}
			if id != etcd.NoLease {
				f.staged = append(f.staged, staged{change.Record, revision})
				continue // the mark stays before an import until it is whole
			}
			changes = append(changes, change)
		case name == "id" || name == "halted":
			return nil, ErrReread
		case name == "lock":
			go f.sweep(ctx, f.staged)
			f.importing = etcd.LeaseID(e.Kv.Lease)
			f.staged = nil
		case removed:
		case strings.HasPrefix(name, "imports/") && string(e.Kv.Key) != f.importKey(f.importing):
			return nil, ErrReread
		case strings.HasPrefix(name, "imports/"):
			for _, s := range f.staged {
				changes = append(changes, bindings.Change{Record: s.Record})
			}
			f.staged = nil
		case name == "head", strings.HasPrefix(name, "w/"): // the latter is the last of its revision
			f.mark.LastWriter, f.mark.LastWrite = name, revision
		}
		f.mark.Revision = revision
	}
	return changes, nil
}

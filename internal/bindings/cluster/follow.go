package cluster

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
)

// ErrMoved ends a Follow whose member is no longer the one in use.
var ErrMoved = errors.New("the member failed to answer")

// Follow passes on the changes after a mark, with the mark that they lead to, until something goes wrong.
// A change has its time, if its writer gave one. apply is also called with none each time the cluster is found
// in order.
func (c *Cluster) Follow(ctx context.Context, mark store.Mark, apply func([]bindings.Change, store.Mark) error) error {
	watching, cancel := context.WithCancel(etcd.WithRequireLeader(ctx))
	defer cancel()
	current := c.current.Load()
	f := follower{Cluster: c, mark: mark}
	// The library waits in silence for a member that is away, even to start a watch.
	started := make(chan etcd.WatchChan, 1)
	go func() {
		started <- c.member(current).Watch(watching, c.prefix, etcd.WithPrefix(), etcd.WithRev(mark.Revision+1))
	}()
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
		// It also resumes a watch in silence, on an etcd that may have been restored meanwhile. So nothing
		// is believed until the copy is known to be its past.
		_, err := c.Check(ctx, f.mark)
		if err = cmp.Or(err, failed); err == nil && c.current.Load() != current {
			err = ErrMoved
		}
		var changes []bindings.Change
		if err == nil {
			changes, err = f.read(ctx, events)
		}
		if err == nil {
			err = apply(changes, f.mark)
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
	first := 0 // of the changes of the revision in hand
	for i, e := range events {
		revision := e.Kv.ModRevision
		removed := e.Type == etcd.EventTypeDelete
		if i > 0 && revision != events[i-1].Kv.ModRevision {
			first = len(changes)
		}
		switch name := strings.TrimPrefix(string(e.Kv.Key), f.prefix); {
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
		case name == "head":
			f.mark.LastWriter, f.mark.LastWrite = name, revision
		case strings.HasPrefix(name, "w/"): // it is the last of its revision
			f.mark.LastWriter, f.mark.LastWrite = name, revision
			at, _ := strconv.ParseInt(string(e.Kv.Value), 10, 64)
			for i := range changes[first:] {
				changes[first+i].When.At = at
			}
		}
		f.mark.Revision = revision
	}
	return changes, nil
}

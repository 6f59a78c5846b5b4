package cluster

import (
	"context"
	"errors"
	"strings"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
)

// A Reader turns the events after a mark into changes.
type Reader struct {
	*Cluster
	Mark      store.Mark // that the changes so far lead to
	importing etcd.Lease // if it saw the lock taken, and so has all that is staged
	staged    []staged
}

// Read returns the changes that some events complete.
func (r *Reader) Read(ctx context.Context, events []*clientv3.Event) (changes []bindings.Change, err error) {
	for _, e := range events {
		revision := e.Kv.ModRevision
		removed := e.Type == clientv3.EventTypeDelete
		switch name := strings.TrimPrefix(string(e.Kv.Key), r.Prefix); {
		case strings.HasPrefix(name, "b/"):
			var change bindings.Change
			id, err := r.decode(&change, e.Kv.Key, e.Kv.Value)
			if err != nil {
				return nil, err
			}
			if id != etcd.NoLease {
				r.staged = append(r.staged, staged{change.Record, revision})
				continue // the mark stays before an import until it is whole
			}
			changes = append(changes, change)
		case name == "id" || name == "halted":
			return nil, etcd.ErrReadAll
		case name == "lock":
			go r.sweep(ctx, r.staged)
			r.importing = etcd.Lease(e.Kv.Lease)
			r.staged = nil
		case removed:
		case name == "intent":
			intent, err := r.intentAt(ctx, revision)
			if errors.Is(err, rpctypes.ErrCompacted) {
				return nil, etcd.ErrReadAll
			}
			if err != nil {
				return nil, err
			}
			changes = append(changes, intent...)
		case strings.HasPrefix(name, "imports/") && string(e.Kv.Key) != r.importKey(r.importing):
			return nil, etcd.ErrReadAll
		case strings.HasPrefix(name, "imports/"):
			for _, s := range r.staged {
				changes = append(changes, bindings.Change{Record: s.Record})
			}
			r.staged = nil
		case name == "head", strings.HasPrefix(name, "w/"): // the latter is the last of its revision
			r.Mark.Add(store.Write{Writer: name, Revision: revision})
		}
		r.Mark.Revision = revision
	}
	return changes, nil
}

package service

import (
	"context"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/subscribers/history"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/rules"
)

// A Table is the run-time bindings as this relay has them: in its store, and in the table that its workers use.
type Table struct {
	History *history.Recorder

	log     *logging.Log
	publish Publish
	clock   *clock.Watch
	dir     string

	mu           sync.Mutex
	store        *store.Store
	editedTable            // the one in use
	adoption     *Adoption // the next, if one is prepared
	listings     map[*listing]bool
	customers    customerIndex
	isClustered  bool
	writeFailure error // of the last write, if that failed
	faults       atomic.Pointer[api.Faults]
}

// Publish puts an edited table to use. It returns the oldest table that anybody may still be reading, among
// those since the last adoption, or nil if it cannot tell. The memory of older ones is then used again.
type Publish func(*rules.Table) (oldestInUse *rules.Table)

func openTable(o Options) (t *Table, err error) {
	t = &Table{log: o.Log, publish: o.Publish, clock: o.Clock, dir: o.StateDir, isClustered: o.Etcd != nil}
	t.listings = map[*listing]bool{}
	t.faults.Store(&api.Faults{})
	if t.store, err = store.Open(o.StateDir); err != nil {
		return nil, err
	}
	past := history.Options{Dir: o.StateDir, Store: t.store, Keep: o.History, Clock: o.Clock.Read}
	t.History = history.NewRecorder(past, &t.mu, t.isClustered)
	return t, nil
}

// Close closes the files, once nothing uses them.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.History.Close()
	t.store.Close()
}

// A draft is the table, with the changes of earlier requests in the same batch.
type draft struct {
	*Table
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

// write stores a batch's changes and puts them to use, on a relay that has no cluster.
func (t *Table) write(_ context.Context, batch []*request) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.editor.Draft()
	changes := bindings.Concat(t.plan(batch))
	if changes.Len == 0 {
		return nil
	}
	if err := t.finish(changes, store.Mark{}, before); err != nil {
		return err
	}
	t.adoption.follow(changes)
	return nil
}

// plan makes each request's changes to the editor's draft and returns them. A request that is refused gets its
// error instead. Hold mu.
func (t *Table) plan(batch []*request) (accepted []bindings.Changes) {
	d := &draft{t, map[bindings.Key]*bindings.Record{}}
	for _, req := range batch {
		var changes bindings.Changes
		changes, req.err = req.plan(d)
		if req.err == nil {
			req.err = t.apply(changes, req.conflict)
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

// finish takes changes that are in the draft to disk, the log and the workers.
func (t *Table) finish(changes bindings.Changes, mark store.Mark, before *rules.Table) error {
	t.saveForListings(changes, before)
	t.writeFailure = t.store.Write(changes, mark)
	if err := t.writeFailure; err != nil {
		t.editor.Discard()
		t.log.Error("cannot store a change", zap.Error(err))
		t.findFaults()
		return err
	}
	t.History.Record()
	t.customers.follow(changes, t.store.Len())
	if table := t.editor.Commit(); table != before {
		if oldest := t.publish(table); oldest != nil {
			t.editor.ReleaseBefore(oldest)
		}
	}
	t.audit(changes)
	return nil
}

// audit logs each change.
func (t *Table) audit(changes bindings.Changes) {
	fields := make([]zap.Field, 0, 10)
	for i := range changes.Len {
		c := changes.At(i)
		row := c.Row()
		action := "bound"
		fields = append(fields[:0], zap.String("domain", row.Domain), zap.String("ipv4", row.IPv4),
			zap.Int("psid", row.PSID),
			zap.Int("psid_length", row.PSIDLength), zap.String("ipv6", row.IPv6), zap.String("source", row.Source))
		if c.Customer != "" {
			fields = append(fields, zap.String("customer", c.Customer))
		}
		if c.Removal != "" {
			action = "unbound"
			fields = append(fields, zap.String("reason", c.Removal))
		} else if row.Expires != nil {
			fields = append(fields, zap.Time("expires", *row.Expires))
		}
		t.log.Audit.Info(action, fields...)
	}
	_ = t.log.Audit.Sync()
}

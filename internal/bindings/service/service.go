// Package service makes run-time bindings durable, and then live. A change is checked against a
// draft of the table, written to the cluster if there is one and heard back from it, written to disk,
// logged, given to the workers, and only then acknowledged.
package service

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/internal/bindings/history"
	"softwired/internal/bindings/store"
	"softwired/internal/clock"
	"softwired/internal/fault"
	"softwired/internal/fleet/conn"
	"softwired/internal/logging"
	"softwired/rules"
)

// A Service owns the store, and the editing of the table.
type Service struct {
	log     *logging.Log
	publish Publish
	clock   *clock.Watch
	dir     string

	mu          sync.Mutex
	store       *store.Store
	editedTable           // the one in use
	adoption    *Adoption // the next, if one is prepared

	requests chan *request
	stopped  chan struct{}

	cluster      *cluster.Cluster
	following    followState
	outage       atomic.Pointer[string] // why the cluster cannot be written; nil if it can
	isBehind     atomic.Bool            // its own store keeps it from following
	isPassedOver atomic.Bool            // the cluster is halted, and another relay has the best copy
	hasCopy      atomic.Bool
	revision     atomic.Int64 // of the last change in the copy

	history   *history.History // nil if none is kept
	agreement func() Agreement

	// What has failed last, if it has not worked since. Hold mu.
	writeFailure, recordFailure, historyFailure error
	faults                                      atomic.Pointer[fault.List]
}

// Options say where bindings are kept.
type Options struct {
	StateDir string
	History  time.Duration // 0: none
	Clock    *clock.Watch
	Etcd     *conn.Conn // nil for a relay that has no cluster
	Name     string     // of the relay, in its cluster

	Agreement func() Agreement // nil for one that always agrees
}

// Publish puts an edited table to use. It returns the oldest table that anybody may still be reading, among
// those since the last adoption, or nil if it cannot tell. The memory of older ones is then used again.
type Publish func(*rules.Table) (oldestInUse *rules.Table)

// Open opens the store. Prepare and commit a table before anything else.
func Open(o Options, log *logging.Log, publish Publish) (s *Service, err error) {
	s = &Service{
		log: log, publish: publish, clock: o.Clock, dir: o.StateDir, agreement: o.Agreement,
		requests: make(chan *request), stopped: make(chan struct{}),
	}
	s.faults.Store(&fault.List{})
	if s.store, err = store.Open(o.StateDir); err != nil {
		return nil, err
	}
	s.openHistory(o)
	switch {
	case o.Etcd == nil:
		err = s.expireOffline()
	case s.store.Len() > 0 && s.store.Mark().Cluster == "":
		err = fmt.Errorf("[cluster]: %s has %d bindings that etcd's would replace; without [cluster], save them with "+
			"binding list --csv, move that file away, and import them once this relay has joined",
			s.store.Path(), s.store.Len())
	default:
		s.following = followState{mark: s.store.Mark(), moved: make(chan struct{})}
		s.outage.Store(new("etcd is away (it has not answered yet)"))
		s.hasCopy.Store(s.store.Mark().Cluster != "")
		s.revision.Store(s.store.Mark().LastWrite)
		s.cluster = cluster.New(o.Etcd, o.Name)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close closes the store, once Run has returned.
func (s *Service) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.history != nil {
		s.record()
		s.history.Close()
	}
	s.store.Close()
}

// finish takes changes that are in the draft to disk, the log and the workers.
func (s *Service) finish(changes bindings.Changes, mark store.Mark, before *rules.Table) error {
	s.writeFailure = s.store.Write(changes, mark)
	if err := s.writeFailure; err != nil {
		s.editor.Discard()
		s.log.Error("cannot store a change", zap.Error(err))
		s.findFaults()
		return err
	}
	s.record()
	if table := s.editor.Commit(); table != before {
		if oldest := s.publish(table); oldest != nil {
			s.editor.ReleaseBefore(oldest)
		}
	}
	s.audit(changes)
	return nil
}

// audit logs each change.
func (s *Service) audit(changes bindings.Changes) {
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
		s.log.Audit.Info(action, fields...)
	}
	_ = s.log.Audit.Sync()
}

// Run serves changes, ends leases that run out, and follows the cluster, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { s.serve(ctx) })
	if s.cluster != nil {
		running.Go(func() { s.follow(ctx) })
		running.Go(func() { every(ctx, 2*time.Second, func() { s.cluster.CheckQuota(ctx) }) })
		running.Go(func() { every(ctx, 2*time.Second, func() { s.finishReplacement(ctx) }) })
	}
	running.Go(func() { every(ctx, recordEvery, s.Record) })
	running.Go(func() { every(ctx, time.Second, s.Maintain) })
	every(ctx, time.Second, func() { s.Expire(ctx) })
	running.Wait()
}

func every(ctx context.Context, period time.Duration, f func()) {
	tick := time.Tick(period)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			f()
		}
	}
}

func (s *Service) expiries(most int) (changes []bindings.Change, err error) {
	leases, err := s.store.Expired(s.clock.Agreed().Unix(), most)
	for _, r := range leases {
		changes = append(changes, bindings.Change{
			Record: r, Removal: "expired at " + time.Unix(r.Expires, 0).UTC().Format(time.RFC3339),
		})
	}
	return changes, err
}

// expireOffline ends the leases that ran out while the relay was down. On a full disk they wait for Run.
func (s *Service) expireOffline() error {
	changes, err := s.expiries(s.store.Len())
	if err == nil && len(changes) > 0 {
		if err = s.store.Write(bindings.These(changes...), store.Mark{}); err == nil {
			s.audit(bindings.These(changes...))
		}
	}
	if errors.Is(err, bindings.ErrFull) {
		return nil
	}
	return err
}

// Expire ends the leases that have surely run out. Run calls it every second.
func (s *Service) Expire(ctx context.Context) {
	s.mu.Lock()
	due, _ := s.expiries(1)
	s.mu.Unlock()
	for more := len(due) > 0; more && s.outage.Load() == nil; {
		err := s.submit(ctx, runsAlone, func(*pendingStore) (bindings.Changes, error) {
			changes, err := s.expiries(cluster.MaxChanges)
			more = len(changes) > 0
			return bindings.These(changes...), err
		})
		more = more && err == nil
	}
}

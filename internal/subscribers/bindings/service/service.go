// Package service makes run-time bindings durable, and then live. A change is checked against a draft of the table,
// written to the cluster if there is one and heard back from it, written to disk, logged, given to the workers, and
// only then acknowledged.
//
// A Service has the operations, and queues them. Its Table is what this relay has, and its Replica keeps that a copy
// of the cluster.
package service

import (
	"context"
	"fmt"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/internal/sys/wait"
)

// A Service is safe for concurrent use.
type Service struct {
	*Table
	Replica *Replica // nil for a relay that has no cluster
	*queue
}

// Options say where bindings are kept.
type Options struct {
	StateDir string
	History  time.Duration // 0: none
	Clock    *clock.Watch
	Log      *logging.Log
	Publish  Publish

	Etcd *etcd.Conn // nil for a relay that has no cluster
	Name string     // of the relay, in its cluster
}

// Open opens the store. Prepare and commit a table before anything else.
func Open(o Options) (*Service, error) {
	t, err := openTable(o)
	if err != nil {
		return nil, err
	}
	s := &Service{Table: t, queue: newQueue(t.write)}
	switch {
	case o.Etcd == nil:
		err = t.expireOffline()
	case t.store.Len() > 0 && t.store.Mark().Cluster == "":
		err = fmt.Errorf("[cluster]: %s has %d bindings that etcd's would replace; without [cluster], save them with "+
			"binding list --csv, move that file away, and import them once this relay has joined",
			t.store.Path(), t.store.Len())
	default:
		s.Replica = newReplica(t, cluster.New(o.Etcd, o.Name))
		s.queue = s.Replica.queue
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return s, nil
}

// Run serves changes, ends leases that run out, and follows the cluster, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	wait.All(ctx, s.serve, s.History.Run, s.Replica.run,
		func(ctx context.Context) { wait.Every(ctx, time.Second, s.Maintain) },
		func(ctx context.Context) { wait.Every(ctx, time.Second, func() { s.Expire(ctx) }) })
}

// Faults returns what keeps bindings from changing, from being used or from being remembered. It takes no lock.
func (s *Service) Faults() api.Faults {
	faults := slices.Clone(*s.faults.Load())
	if s.Replica != nil && s.Replica.cluster.IsFull() {
		faults = faults.With(api.FaultEtcdFull, etcd.ErrFull.Error())
	}
	return faults
}

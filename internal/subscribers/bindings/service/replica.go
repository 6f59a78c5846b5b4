package service

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/sys/wait"
)

// A Replica keeps a Table a copy of the cluster. Every change gets to the table that way, this relay's own too.
// The nil Replica is that of a relay with no cluster.
type Replica struct {
	*Table
	cluster *cluster.Cluster
	queue   *queue
	changed wait.Signal // the mark or the status

	// Hold Table.mu for these.
	mark    store.Mark              // ahead of the store's, by revisions that changed nothing in it
	reasons map[bindings.Key]string // for the removals that this relay is writing

	// Only the follower touches these.
	reader     cluster.Reader
	headAtLoss int64 // the outage is over once the mark has got there

	status atomic.Pointer[Status]
}

// A Status says whether a relay is in step with its cluster.
type Status struct {
	Outage       string // why bindings cannot change; empty if they can
	IsAway       bool   // the outage is only that no member has answered for a while
	HasCopy      bool   // it has had the cluster's bindings at some time
	IsBehind     bool   // etcd has changes that it cannot store, and so does not use
	IsPassedOver bool   // the cluster is halted, and another relay has the copy to reseed from
	Revision     int64  // etcd's, of the last change in its copy
}

func newReplica(t *Table, of *cluster.Cluster) *Replica {
	c := &Replica{Table: t, cluster: of, mark: t.store.Mark()}
	c.queue = newQueue(c.write)
	c.status.Store(&Status{
		Outage: "etcd is away (it has not answered yet)", IsAway: true,
		HasCopy: c.mark.Cluster != "", Revision: c.mark.LastWrite,
	})
	return c
}

// Status takes no lock, so it answers even during an import.
func (c *Replica) Status() Status {
	if c == nil {
		return Status{HasCopy: true}
	}
	return *c.status.Load()
}

// setStatus is for the follower alone.
func (c *Replica) setStatus(change func(*Status)) {
	next := c.Status()
	change(&next)
	c.status.Store(&next)
	c.changed.Notify()
}

func (c *Replica) currentMark() store.Mark {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.mark
}

func (c *Replica) run(ctx context.Context) {
	if c == nil {
		return
	}
	wait.All(ctx,
		func(ctx context.Context) { c.cluster.Follow(ctx, etcd.Under(c.cluster.Prefix), follower{c}) },
		func(ctx context.Context) { wait.Every(ctx, 2*time.Second, func() { c.cluster.CheckQuota(ctx) }) },
		func(ctx context.Context) { wait.Every(ctx, 2*time.Second, func() { c.finishAbandoned(ctx) }) })
}

// A follower is a Replica as etcd's loop sees it.
type follower struct{ *Replica }

func (c follower) Resume(ctx context.Context, readAll bool) (int64, error) {
	now, err := c.cluster.Check(ctx, c.currentMark())
	if err == nil || cluster.HasDiverged(err) {
		c.setStatus(func(s *Status) { s.IsPassedOver = now.Best != "" })
	}
	if readAll && err == nil || errors.Is(err, etcd.ErrReadAll) {
		err = c.reread(ctx, now)
	}
	if err != nil {
		return 0, err
	}
	c.reader = cluster.Reader{Cluster: c.cluster, Mark: c.currentMark()}
	c.headAtLoss = now.Head
	return c.reader.Mark.Revision, c.take(nil, now.Head)
}

func (c follower) Apply(ctx context.Context, events []*clientv3.Event) error {
	now, err := c.cluster.Check(ctx, c.reader.Mark)
	if err != nil {
		return err
	}
	changes, err := c.reader.Read(ctx, events)
	if err != nil {
		return err
	}
	return c.take(changes, now.Head)
}

func (c follower) take(changes []bindings.Change, head int64) error {
	if err := c.applyFollowed(changes, c.reader.Mark, head); err != nil {
		return err
	}
	if c.reader.Mark.Revision >= c.headAtLoss && c.Status().Outage != "" {
		c.setStatus(func(s *Status) { *s = Status{HasCopy: true, Revision: s.Revision} })
		c.log.Info("following etcd")
	}
	return nil
}

func (c follower) Interrupt(why error, isAway bool) {
	isLocal := errors.As(why, new(localError))
	outage := why.Error()
	switch {
	case isLocal || cluster.HasDiverged(why):
		isAway = false
	case isAway:
		outage = fmt.Sprintf("etcd is away (%v)", why)
	default:
		return
	}
	if outage != c.Status().Outage {
		c.log.Warn("cannot follow etcd; forwarding from the local copy, and refusing changes",
			zap.String("why", outage))
	}
	c.setStatus(func(s *Status) {
		s.Outage = outage
		s.IsAway = isAway
		s.IsBehind = s.IsBehind || isLocal
	})
}

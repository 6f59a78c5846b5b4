package etcd

import (
	"cmp"
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/sys/wait"
)

// A Follower keeps a copy of some keys.
type Follower interface {
	// Resume readies the copy for a watch, and returns the revision that it has. It must read all if it is told to.
	Resume(ctx context.Context, readAll bool) (revision int64, err error)
	// Apply takes the next events, and is called with none every second. The library resumes a watch in silence, on an
	// etcd that may have been restored meanwhile, so Apply must ask whether the copy is still etcd's past.
	Apply(ctx context.Context, events []*clientv3.Event) error
	// Interrupt says why the copy is no longer followed. isAway says that no member has answered for a while.
	Interrupt(why error, isAway bool)
}

var (
	// ErrReadAll says that what has happened cannot be told as events, as when etcd has compacted them away.
	ErrReadAll = errors.New("all must be read again")
	errMoved   = errors.New("the member failed to answer")
)

// Follow keeps a follower in step with some keys, until ctx ends.
func (c *Conn) Follow(ctx context.Context, keys Range, f Follower) {
	// One member that fails is no outage, and nor is an election.
	const election = 3 * time.Second
	failover := election + time.Duration(len(c.members))*Timeout
	var heard time.Time
	var err error
	for failures := 1; ; failures++ {
		var revision int64
		if revision, err = f.Resume(ctx, errors.Is(err, ErrReadAll)); err == nil {
			began := time.Now()
			err = c.watch(ctx, keys, revision, f, &heard)
			if heard.Sub(began) >= time.Second {
				failures = 1
			}
		}
		if ctx.Err() != nil {
			return
		}
		f.Interrupt(err, failures > len(c.members) && time.Since(heard) > failover)
		pause := 20 * time.Millisecond
		if failures > len(c.members) {
			pause = 250 * time.Millisecond
		}
		wait.Sleep(ctx, pause)
	}
}

// watch passes on the events after a revision until something goes wrong, and notes when etcd was last heard.
func (c *Conn) watch(ctx context.Context, keys Range, revision int64, f Follower, heard *time.Time) error {
	watching, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	// The library waits in silence for a member that is away, even to start a watch.
	current := c.current.Load()
	started := make(chan clientv3.WatchChan, 1)
	go func() {
		started <- c.member(current).Watch(watching, keys.From,
			clientv3.WithRange(keys.End), clientv3.WithRev(revision+1))
	}()
	var answers clientv3.WatchChan
	var lastEvent time.Time
	tick := time.Tick(time.Second)
	for {
		*heard = time.Now()
		var events []*clientv3.Event
		var err error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case answers = <-started:
			continue
		case <-tick:
		case answer, open := <-answers:
			events, err = gather(answer, open, answers)
		}
		if err != nil {
			return err
		}
		if c.current.Load() != current {
			return errMoved
		}
		// A watch that was resumed has had a pause, so a steady stream needs no check.
		if len(events) > 0 && time.Since(lastEvent) > shortestResume {
			if err := c.checkWhole(ctx, keys, events[0].Kv.ModRevision); err != nil {
				return err
			}
		}
		if len(events) > 0 {
			lastEvent = time.Now()
		}
		if err := f.Apply(ctx, events); err != nil {
			return err
		}
	}
}

const shortestResume = 20 * time.Millisecond

// checkWhole returns ErrReadAll if etcd was compacted at a revision. In etcd 3.4, a watch that starts there gets
// the revision without its deletions, and no error.
func (c *Conn) checkWhole(ctx context.Context, keys Range, revision int64) error {
	_, err := c.Txn(ctx, nil, clientv3.OpGet(keys.From, clientv3.WithRev(revision-1), clientv3.WithSerializable()))
	if errors.Is(err, rpctypes.ErrCompacted) {
		return ErrReadAll
	}
	return err
}

// gather returns the events of an answer and of those that wait behind it, so that they share a write to disk.
func gather(answer clientv3.WatchResponse, open bool, more clientv3.WatchChan) ([]*clientv3.Event, error) {
	var events []*clientv3.Event
	for {
		switch {
		case answer.CompactRevision != 0:
			return nil, ErrReadAll
		case !open || answer.Err() != nil:
			return nil, cmp.Or(answer.Err(), errMoved)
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

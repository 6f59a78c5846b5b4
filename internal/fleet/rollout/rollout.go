package rollout

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/fleet/members"
	"softwired/internal/store/etcd"
)

const (
	// patience is how long a phase may take, besides the watch.
	patience = 2 * time.Minute
	// maxHistory is how many rollouts are remembered, with their configs.
	maxHistory = 30
)

// Rollouts are one relay's part in them. They are safe for concurrent use.
type Rollouts struct {
	mirror  *etcd.Mirror
	members *members.Registry
	relay   *control.Relay
	copy    *localCopy

	plans   *etcd.Table[plan]
	answers *etcd.Table[answer]
	history *etcd.Table[record]

	starting sync.Mutex // held while this relay starts one
	revision atomic.Int64
	problem  atomic.Pointer[string]
}

// New adds the rollouts to a mirror.
func New(m *etcd.Mirror, registry *members.Registry, relay *control.Relay) (r *Rollouts, err error) {
	r = &Rollouts{
		mirror: m, members: registry, relay: relay,
		plans:   etcd.NewTable[plan](m, "_fleet/config/"),
		answers: etcd.NewTable[answer](m, "_fleet/answer/"),
		history: etcd.NewTable[record](m, "_fleet/history/"),
	}
	r.problem.Store(new(""))
	if r.copy, err = openCopy(relay.Store, relay.State().Config.Shared); err != nil {
		return nil, err
	}
	r.revision.Store(int64(r.copy.record.Revision))
	return r, nil
}

// Revision returns that of the config which the relay runs and has stored, or 0.
func (r *Rollouts) Revision() int { return int(r.revision.Load()) }

// Problem says why the relay does not run the fleet's config, or is empty.
func (r *Rollouts) Problem() string { return *r.problem.Load() }

// Plan returns the revision of the fleet's config, and any rollout that is under way.
func (r *Rollouts) Plan() (revision int, underWay *api.Rollout) {
	s := r.plans.Get(planKey).Value
	if s.Rollout != nil {
		underWay = &s.Rollout.Rollout
	}
	return s.Current.Revision, underWay
}

// History returns the last rollouts that changed any relay.
func (r *Rollouts) History(ctx context.Context) (api.History, error) {
	_, history, err := r.records(ctx)
	return history, err
}

// records returns those of the history, the newest first, and the same as the API has them.
func (r *Rollouts) records(ctx context.Context) (records []record, history api.History, err error) {
	if err := r.mirror.InTouch(ctx); err != nil {
		return nil, nil, err
	}
	r.history.Sync(ctx) // another relay may have ended a rollout a moment ago
	history = api.History{}
	entries := r.history.All()
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(entries))) {
		records = append(records, entries[name].Value)
		history = append(history, entries[name].Value.Rollout)
	}
	return records, history, nil
}

// Run follows the fleet's config, if the relay shares it, and moves rollouts on, until ctx ends.
func (r *Rollouts) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	if r.relay.State().Config.SharesConfig {
		running.Go(func() { (&follower{Rollouts: r}).run(ctx) })
	}
	var seen int64
	var seenAt time.Time
	r.mirror.Changed.Each(ctx, func() {
		entry := r.plans.Get(planKey)
		if entry.Revision != seen || r.mirror.Lost() > 0 {
			seen = entry.Revision
			seenAt = time.Now()
		}
		if entry.Value.Rollout != nil && r.mirror.Lost() == 0 {
			r.advance(ctx, entry, time.Since(seenAt))
		}
	})
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func (r *Rollouts) advance(ctx context.Context, entry etcd.Entry[plan], waited time.Duration) {
	now := *entry.Value.Rollout
	isOverdue := waited > patience+seconds(now.WatchSeconds)
	var next record
	switch {
	case now.Phase != api.Uploading:
		next = now.next(r.voters(now.ID), isOverdue)
	case isOverdue || !r.isUploading(now.Starter, waited):
		next = now.fail("the relay that started it did not finish sending it to etcd; try again")
	default:
		return
	}
	if next.Phase != now.Phase {
		_ = r.write(ctx, entry, next) // it is tried again, unless another relay got there first
	}
}

// isUploading reports whether the instance that made a claim so long ago may still be sending its config. One that has
// just got etcd back can make a claim before it has a new lease, and so before the others see that it is alive.
func (r *Rollouts) isUploading(instance string, waited time.Duration) bool {
	if instance != r.members.Self().Instance {
		isStarter := func(m members.Member) bool { return m.Instance == instance }
		return waited < members.SilentAfter || slices.ContainsFunc(r.members.Live(), isStarter)
	}
	if !r.starting.TryLock() {
		return true
	}
	r.starting.Unlock()
	return false
}

func (r *Rollouts) voters(rollout string) (all []voter) {
	for _, m := range r.members.Live() {
		a := r.answers.Get(m.ID).Value
		if a.Rollout != rollout || a.Instance != m.Instance {
			a = answer{}
		}
		if m.SharedConfig {
			all = append(all, voter{m, a})
		}
	}
	return all
}

// write puts a rollout's next phase in the plan, unless that has changed.
func (r *Rollouts) write(ctx context.Context, entry etcd.Entry[plan], next record) error {
	s := entry.Value
	s.Rollout = &next
	var ops []etcd.Op
	if next.Phase.IsOver() {
		ops = r.conclude(&s, next)
	}
	ops = append(ops, r.plans.Put(planKey, s, etcd.NoLease))
	err := r.mirror.Write(ctx, r.plans.StillAt(planKey, entry.Revision), ops...)
	if err == nil && next.Phase.IsOver() && !next.DryRun {
		r.relay.Log.Audit.Info("a rollout ended", zap.String("outcome", string(next.Phase)), zap.String("by", next.By),
			zap.Int("revision", next.Revision), zap.String("reason", next.Reason))
	}
	return err
}

// conclude ends a rollout in the plan, and returns what else must be written with that.
func (r *Rollouts) conclude(s *plan, ended record) (ops []etcd.Op) {
	const remembered = 4
	s.Rollout = nil
	s.Ended = append(slices.Clone(s.Ended[max(len(s.Ended)-remembered+1, 0):]), ended)
	if ended.Phase == api.Applied {
		s.Current = ended
	} else {
		ops = append(ops, r.mirror.DeleteBlob(ended.Blob))
	}
	if ended.Phase != api.Applied && ended.Phase != api.RolledBack {
		return ops
	}
	entries := r.history.All()
	names := slices.Sorted(maps.Keys(entries))
	for _, name := range names[:max(len(names)-maxHistory+1, 0)] {
		if old := entries[name].Value; old.ID != s.Current.ID {
			ops = append(ops, r.history.Delete(name), r.mirror.DeleteBlob(old.Blob))
		}
	}
	s.Count++
	return append(ops, r.history.Put(historyName(s.Count), ended, etcd.NoLease))
}

func historyName(count int) string { return fmt.Sprintf("%010d", count) }

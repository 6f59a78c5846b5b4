package rollout

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/fleet/members"
	"softwired/internal/fleet/mirror"
	"softwired/internal/logging"
)

const (
	// patience is how long a phase may take, besides the watch.
	patience = 2 * time.Minute
	// maxHistory is how many rollouts are remembered, with their configs.
	maxHistory = 30
)

// Options are what Rollouts work with.
type Options struct {
	Mirror  *mirror.Mirror
	Members *members.Registry
	Owner   *control.Owner
	Log     *logging.Log
	Status  func() api.Status // as it is now
	Recent  func() api.Status // as it was sampled within the last second, which costs nothing
	Job     func(func())      // runs what takes much memory
}

// Rollouts are one relay's part in them. They are safe for concurrent use.
type Rollouts struct {
	Options
	plans   *mirror.Table[state]
	answers *mirror.Table[answer]
	history *mirror.Table[record]

	starting sync.Mutex // held while this relay starts one
	revision atomic.Int64
	problem  atomic.Pointer[string]
}

// New adds the rollouts to a mirror.
func New(o Options) *Rollouts {
	r := &Rollouts{
		Options: o,
		plans:   mirror.NewTable[state](o.Mirror, "config"),
		answers: mirror.NewTable[answer](o.Mirror, "answer"),
		history: mirror.NewTable[record](o.Mirror, "history"),
	}
	r.problem.Store(new(""))
	return r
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

// History returns the last rollouts that changed any relay, the newest first.
func (r *Rollouts) History() []api.Rollout {
	all := []api.Rollout{}
	entries := r.history.All()
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(entries))) {
		all = append(all, entries[name].Value.Rollout)
	}
	return all
}

// Run follows the fleet's config, if the relay shares it, and moves rollouts on, until ctx ends.
func (r *Rollouts) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	if r.Owner.State().Config.SharesConfig {
		running.Go(func() { newFollower(r).run(ctx) })
	}
	var seen int64
	var seenAt time.Time
	_ = r.Mirror.Repeat(ctx, func() bool {
		plan := r.plans.Get(planKey)
		if plan.Revision != seen || r.Mirror.Lost() > 0 {
			seen = plan.Revision
			seenAt = time.Now()
		}
		if plan.Value.Rollout != nil && r.Mirror.Lost() == 0 {
			r.advance(ctx, plan, time.Since(seenAt))
		}
		return false
	})
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func (r *Rollouts) advance(ctx context.Context, plan mirror.Entry[state], waited time.Duration) {
	now := *plan.Value.Rollout
	isOverdue := waited > patience+seconds(now.WatchSeconds)
	var next record
	switch {
	case now.Phase != api.Uploading:
		next = now.next(r.voters(now.ID), isOverdue)
	case isOverdue || !r.isUploading(now.Starter):
		next = now.fail("the relay that started it did not finish sending it to etcd; try again")
	default:
		return
	}
	if next.Phase != now.Phase {
		_ = r.write(ctx, plan, next) // it is tried again, unless another relay got there first
	}
}

func (r *Rollouts) isUploading(instance string) bool {
	if instance != r.Members.Self().Instance {
		return slices.ContainsFunc(r.Members.Live(), func(m members.Member) bool { return m.Instance == instance })
	}
	if !r.starting.TryLock() {
		return true
	}
	r.starting.Unlock()
	return false
}

func (r *Rollouts) voters(rollout string) (all []voter) {
	for _, m := range r.Members.Live() {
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
func (r *Rollouts) write(ctx context.Context, plan mirror.Entry[state], next record) error {
	s := plan.Value
	s.Rollout = &next
	var ops []etcd.Op
	if next.Phase.IsOver() {
		ops = r.conclude(&s, next)
	}
	ops = append(ops, r.plans.Put(planKey, s, etcd.NoLease))
	err := r.Mirror.Write(ctx, r.plans.StillAt(planKey, plan.Revision), ops...)
	if err == nil && next.Phase.IsOver() && !next.DryRun {
		r.Log.Audit.Info("a rollout ended", zap.String("outcome", string(next.Phase)), zap.String("by", next.By),
			zap.Int("revision", next.Revision), zap.String("reason", next.Reason))
	}
	return err
}

// conclude ends a rollout in the state, and returns what else must be written with that.
func (r *Rollouts) conclude(s *state, ended record) (ops []etcd.Op) {
	const remembered = 4
	s.Rollout = nil
	s.Ended = append(slices.Clone(s.Ended[max(len(s.Ended)-remembered+1, 0):]), ended)
	if ended.Phase == api.Applied {
		s.Current = ended
	} else {
		ops = append(ops, r.Mirror.DeleteBlob(ended.Blob))
	}
	if ended.Phase != api.Applied && ended.Phase != api.RolledBack {
		return ops
	}
	entries := r.history.All()
	names := slices.Sorted(maps.Keys(entries))
	for _, name := range names[:max(len(names)-maxHistory+1, 0)] {
		if old := entries[name].Value; old.ID != s.Current.ID {
			ops = append(ops, r.history.Delete(name), r.Mirror.DeleteBlob(old.Blob))
		}
	}
	s.Count++
	return append(ops, r.history.Put(fmt.Sprintf("%010d", s.Count), ended, etcd.NoLease))
}

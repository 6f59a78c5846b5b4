package rollout

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/fleet/conn"
	"softwired/internal/fleet/members"
	"softwired/internal/fleet/mirror"
)

// Apply rolls a config out, and calls see with each phase. Once see has been called, the rollout goes on to its end
// whatever becomes of ctx or of this relay.
func (r *Rollouts) Apply(ctx context.Context, shared *config.Shared, how api.Apply, see func(api.Rollout)) error {
	started, err := r.start(ctx, shared, how)
	if err != nil {
		return err
	}
	last := started.Rollout
	see(last)
	if last.Phase.IsOver() {
		return nil
	}
	var ended *record
	errWait := r.Mirror.Repeat(ctx, func() bool {
		s := r.plans.Get(planKey).Value
		if at := slices.IndexFunc(s.Ended, func(e record) bool { return e.ID == started.ID }); at >= 0 {
			ended = &s.Ended[at]
			return true
		}
		if s.Rollout == nil || s.Rollout.ID != started.ID {
			return true
		}
		if s.Rollout.Phase != last.Phase {
			last = s.Rollout.Rollout
			see(last)
		}
		return r.Mirror.Lost() > 3*members.SilentAfter
	})
	if errWait != nil || ended == nil {
		return api.Errorf(api.Unavailable, "this relay has lost sight of the rollout, which may go on; "+
			"softwired fleet history on another says how it ended")
	}
	outcome := ended.Rollout
	outcome.Warnings = slices.Concat(outcome.Warnings, r.settle(ctx, outcome.Phase))
	see(outcome)
	return nil
}

// settle waits until each live relay runs the config that holds, and returns a warning for each relay that does not.
func (r *Rollouts) settle(ctx context.Context, outcome api.Phase) (warnings []string) {
	if outcome == api.Refused {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	_ = r.Mirror.Repeat(ctx, func() bool {
		s := r.plans.Get(planKey).Value
		warnings = nil
		isSettled := true
		for _, m := range r.Members.All() {
			switch {
			case !m.SharedConfig:
				warnings = append(warnings, m.Name+" has no shared_config, and keeps its own")
			case m.Silent:
				warnings = append(warnings, m.Name+" is silent; it takes the fleet's config when it is back")
			case outcome != api.Tried && s.Rollout == nil && m.Revision != s.Current.Revision:
				warnings = append(warnings, m.Name+" has not stored the fleet's config yet; see its status")
				isSettled = false
			}
		}
		return isSettled
	})
	return warnings
}

// CheckEtcd returns an error if the relay has no view of the fleet.
func CheckEtcd(ctx context.Context, m *mirror.Mirror) error {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout)
	defer cancel()
	if m.Repeat(ctx, func() bool { return m.Lost() == 0 }) != nil {
		return api.Errorf(api.Unavailable, "etcd is away, so this relay cannot see the fleet; "+
			"it forwards from its own copy. See softwired status")
	}
	return nil
}

// Unavailable returns the refusal for an error of etcd's.
func Unavailable(err error) error {
	if errors.Is(err, conn.ErrFull) {
		return api.Errorf(api.DiskFull, "%v", err)
	}
	return api.Errorf(api.Unavailable, "etcd did not confirm that (%v); see softwired fleet status, and try again", err)
}

// start claims the plan for a new rollout, and sends its config to etcd.
func (r *Rollouts) start(ctx context.Context, shared *config.Shared, how api.Apply) (record, error) {
	r.starting.Lock()
	defer r.starting.Unlock()
	next, err := r.claim(ctx, shared, how)
	if err != nil || next.Phase.IsOver() {
		return next, err
	}
	ctx = context.WithoutCancel(ctx)
	plan := r.plans.Get(planKey)
	if plan.Value.Rollout == nil || plan.Value.Rollout.ID != next.ID {
		return next, Unavailable(conn.ErrNotMade)
	}
	next.Phase = api.Preparing
	err = r.Mirror.PutBlob(ctx, next.Blob, shared.JSON, 0, r.plans.StillAt(planKey, plan.Revision)...)
	if err == nil {
		err = r.write(ctx, plan, next)
	}
	if err != nil {
		return next, Unavailable(err)
	}
	return next, nil
}

func (r *Rollouts) claim(ctx context.Context, shared *config.Shared, how api.Apply) (next record, err error) {
	if err := CheckEtcd(ctx, r.Mirror); err != nil {
		return next, err
	}
	waiting, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	errWait := r.Mirror.Repeat(waiting, func() bool {
		plan := r.plans.Get(planKey)
		next = r.newRecord(plan.Value.Current, shared, how)
		if other := plan.Value.Rollout; other != nil {
			err = api.Errorf(api.Conflict, "a rollout by %s is under way; wait for it, and see softwired fleet status",
				other.By)
			return !other.DryRun // that is soon over
		}
		// Only etcd can say whether the mirror is up to date, even if there is nothing to write.
		if next.Phase == api.Unchanged {
			_, err = r.Mirror.Commit(ctx, r.plans.StillAt(planKey, plan.Revision))
		} else {
			err = r.write(ctx, plan, next)
		}
		isStale := errors.Is(err, conn.ErrNotMade)
		if err != nil {
			err = Unavailable(err)
		}
		return !isStale
	})
	if err == nil && errWait != nil {
		err = errWait
	}
	return next, err
}

func (r *Rollouts) newRecord(current record, shared *config.Shared, how api.Apply) record {
	const maxAncestors = 100
	id := rand.Text()
	next := record{Blob: "config-" + id, Digest: shared.Digest, Starter: r.Members.Self().Instance}
	next.Rollout = api.Rollout{
		Apply: how, ID: id, Revision: current.Revision + 1, Phase: api.Uploading,
		At: r.Owner.Clock().Read().Wall.UTC().Truncate(time.Second),
	}
	if current.ID != "" {
		next.Ancestors = append([]string{current.ID}, current.Ancestors[:min(len(current.Ancestors), maxAncestors)]...)
	}
	if shared.Digest == current.Digest {
		next.Phase = api.Unchanged
		next.Revision = current.Revision
	}
	return next
}

// Earlier returns the config of a revision in the history, or with 0, of the one before the current.
func (r *Rollouts) Earlier(ctx context.Context, revision int) (*config.Shared, error) {
	if err := CheckEtcd(ctx, r.Mirror); err != nil {
		return nil, err
	}
	current, _ := r.Plan()
	var found record
	for _, e := range r.history.All() {
		isWanted := e.Value.Revision == revision || revision == 0 && e.Value.Revision < current
		if e.Value.Phase == api.Applied && isWanted && e.Value.Revision > found.Revision {
			found = e.Value
		}
	}
	if found.ID == "" {
		which := "earlier revision"
		if revision > 0 {
			which = fmt.Sprint("revision ", revision)
		}
		return nil, api.Errorf(api.NotFound, "the history has no %s; see softwired fleet history", which)
	}
	encoded, err := r.Mirror.Blob(ctx, found.Blob)
	if err != nil {
		return nil, Unavailable(err)
	}
	return config.DecodeShared(encoded)
}

// Current returns the config that holds.
func (r *Rollouts) Current(ctx context.Context, revision int) (*config.Shared, error) {
	if revision == 0 {
		revision, _ = r.Plan()
	}
	if revision == 0 {
		return nil, api.Errorf(api.NotFound, "the fleet has no shared config; give it one with softwired fleet apply")
	}
	return r.Earlier(ctx, revision)
}

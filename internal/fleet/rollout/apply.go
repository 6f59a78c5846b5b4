package rollout

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/fleet/members"
	"softwired/internal/store/etcd"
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
	errWait := r.mirror.Changed.Until(ctx, func() bool {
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
		return r.mirror.Lost() > 3*members.SilentAfter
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
	r.mirror.Changed.Within(ctx, 30*time.Second, func() bool {
		s := r.plans.Get(planKey).Value
		warnings = nil
		isSettled := true
		for _, m := range r.members.All() {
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

// start claims the plan for a new rollout, and sends its config to etcd.
func (r *Rollouts) start(ctx context.Context, shared *config.Shared, how api.Apply) (record, error) {
	r.starting.Lock()
	defer r.starting.Unlock()
	next, err := r.claim(ctx, shared, how)
	if err != nil || next.Phase.IsOver() {
		return next, err
	}
	ctx = context.WithoutCancel(ctx)
	entry := r.plans.Get(planKey)
	if entry.Value.Rollout == nil || entry.Value.Rollout.ID != next.ID {
		return next, etcd.Unconfirmed(etcd.ErrNotMade)
	}
	next.Phase = api.Preparing
	err = r.mirror.PutBlob(ctx, next.Blob, shared.JSON, 0, r.plans.StillAt(planKey, entry.Revision)...)
	if err == nil {
		err = r.write(ctx, entry, next)
	}
	if err != nil {
		return next, etcd.Unconfirmed(err)
	}
	return next, nil
}

func (r *Rollouts) claim(ctx context.Context, shared *config.Shared, how api.Apply) (next record, err error) {
	if err := r.mirror.InTouch(ctx); err != nil {
		return next, err
	}
	waiting, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	errWait := r.mirror.Changed.Until(waiting, func() bool {
		entry := r.plans.Get(planKey)
		next = r.newRecord(entry.Value.Current, shared, how)
		if other := entry.Value.Rollout; other != nil {
			err = api.Errorf(api.Conflict, "a rollout by %s is under way; wait for it, and see softwired fleet status",
				other.By)
			return !other.DryRun // that is soon over
		}
		// Only etcd can say whether the mirror is up to date, even if there is nothing to write.
		if next.Phase == api.Unchanged {
			_, err = r.mirror.Commit(ctx, r.plans.StillAt(planKey, entry.Revision))
		} else {
			err = r.write(ctx, entry, next)
		}
		isStale := errors.Is(err, etcd.ErrNotMade)
		if err != nil {
			err = etcd.Unconfirmed(err)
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
	next := record{Blob: "config-" + id, Digest: shared.Digest, Starter: r.members.Self().Instance}
	next.Rollout = api.Rollout{
		Apply: how, ID: id, Revision: current.Revision + 1, Phase: api.Uploading,
		At: r.relay.Clock.Read().Wall.UTC().Truncate(time.Second),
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

// Rollback rolls out the config of an earlier revision, or with 0, of the one before.
func (r *Rollouts) Rollback(ctx context.Context, revision int, how api.Apply, see func(api.Rollout)) error {
	found, encoded, err := r.earlier(ctx, revision)
	if err != nil {
		return err
	}
	shared, err := config.DecodeShared(encoded)
	if err != nil {
		return err
	}
	how.Restores = found
	return r.Apply(ctx, shared, how, see)
}

// earlier returns the number and the config of a revision in the history, as api.History finds it.
func (r *Rollouts) earlier(ctx context.Context, revision int) (found int, encoded []byte, err error) {
	records, history, err := r.records(ctx)
	if err != nil {
		return 0, nil, err
	}
	at, err := history.Find(revision)
	if err != nil {
		return 0, nil, err
	}
	if encoded, err = r.mirror.Blob(ctx, records[at].Blob); err != nil {
		return 0, nil, etcd.Unconfirmed(err)
	}
	return records[at].Revision, encoded, nil
}

// Config returns the JSON of a revision, or with 0, of the one that holds.
func (r *Rollouts) Config(ctx context.Context, revision int) ([]byte, error) {
	if revision == 0 {
		revision, _ = r.Plan()
	}
	if revision == 0 {
		return nil, api.Errorf(api.NotFound, "the fleet has no shared config; give it one with softwired fleet apply")
	}
	_, encoded, err := r.earlier(ctx, revision)
	return encoded, err
}

package rollout

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/rehearsal"
	"softwired/internal/control/snapshot"
	"softwired/internal/fleet/members"
	"softwired/internal/subscribers/history"
)

// A follower keeps a relay on the config that the plan gives it.
type follower struct {
	*Rollouts

	samples samples
	retryAt time.Time // of taking or storing the config that holds

	// These are about the rollout that is under way.
	rollout   string
	candidate *config.Shared
	answer    answer
	watch     *watch               // once the relay has taken the candidate
	rehearsal *rehearsal.Rehearsal // from the config before that
	baseline  *baseline            // while another relay is watched
	lookedAt  time.Time
}

func (f *follower) run(ctx context.Context) {
	hasSeenPlan := false
	f.mirror.Changed.Each(ctx, func() {
		f.samples.add(f.relay.Monitor.Recent())
		hasSeenPlan = hasSeenPlan || f.mirror.Lost() == 0
		if hasSeenPlan {
			f.step(ctx)
		}
	})
}

func (f *follower) running() string {
	if shared := f.relay.State().Config.Shared; shared != nil {
		return shared.Digest
	}
	return ""
}

func (f *follower) step(ctx context.Context) {
	entry := f.plans.Get(planKey)
	s := entry.Value
	if f.copy.isAheadOf(&s.Current) {
		f.restorePlan(ctx, entry)
		return
	}
	f.sayAgreement(&s)
	f.copy.noteUndone(s.Ended)
	r := s.Rollout
	if r == nil || r.ID != f.rollout {
		f.forgetRollout(&s)
	}
	isTaken := r != nil && f.watch != nil && f.answer.Refusal == ""
	if !isTaken {
		f.runCurrent(ctx, &s.Current)
	}
	if r != nil && r.Phase != api.Uploading {
		f.takePart(ctx, r)
	}
	revision := 0
	if f.copy.record.Digest == f.running() {
		revision = f.copy.record.Revision
	}
	if f.revision.Swap(int64(revision)) != int64(revision) {
		f.mirror.Changed.Notify() // so that the relay's record says so
	}
}

// sayAgreement tells the history whether every relay gives a subscriber what this one does.
func (f *follower) sayAgreement(s *plan) {
	r := s.Rollout
	isSpreading := r != nil && (r.Phase == api.Watching || r.Phase == api.Spreading)
	isOnCourse := f.running() == s.Current.Digest || isSpreading && f.running() == r.Digest
	switch {
	case f.running() == "" || !isOnCourse || isSpreading && len(r.Affected) > 0:
		f.relay.Bindings.History.SetAgreement(history.Disagrees)

	case f.mirror.Lost() > 0:
		f.relay.Bindings.History.SetAgreement(history.OutOfTouch)
	default:
		f.relay.Bindings.History.SetAgreement(history.Agrees)
	}
}

func (f *follower) forgetRollout(s *plan) {
	if f.candidate != nil && f.candidate.Digest != s.Current.Digest {
		f.copy.unstage()
	}
	f.relay.Changes.ForgetShared()
	f.rollout = ""
	if s.Rollout != nil {
		f.rollout = s.Rollout.ID
	}
	f.candidate = nil
	f.answer = answer{}
	f.watch = nil
	f.rehearsal = nil
	f.baseline = nil
}

// runCurrent has the relay run and store the config that holds.
func (f *follower) runCurrent(ctx context.Context, current *record) {
	isDone := f.copy.record.ID == current.ID && f.running() == current.Digest
	if current.ID == "" && f.copy.shared == nil && f.running() != "" {
		f.problem.Store(new("the fleet's first config was rolled back; run softwired fleet apply again"))
		return
	}
	if current.ID == "" || isDone {
		f.problem.Store(new(""))
		return
	}
	if time.Now().Before(f.retryAt) {
		return
	}
	shared, err := f.load(ctx, current)
	if err == nil && f.running() != current.Digest {
		err = f.take(current, func() error { return f.relay.Changes.FollowShared(shared) })
	}
	problem := ""
	if err != nil {
		problem = fmt.Sprintf("it cannot take revision %d of the fleet's config: %v", current.Revision, err)
	} else if f.copy.record.ID != current.ID {
		err = f.copy.store(shared, current) // a full disk has a warning of its own
	}
	f.problem.Store(&problem)
	if err != nil {
		f.retryAt = time.Now().Add(2 * time.Second)
	}
}

var errEtcd = errors.New("etcd does not give it")

// load returns a record's config, from memory if it can, so that going back needs no etcd.
func (f *follower) load(ctx context.Context, r *record) (shared *config.Shared, err error) {
	for _, known := range []*config.Shared{f.copy.shared, f.relay.State().Config.Shared} {
		if known != nil && known.Digest == r.Digest {
			return known, nil
		}
	}
	encoded, err := f.mirror.Blob(ctx, r.Blob)
	if err != nil {
		return nil, fmt.Errorf("%w (%w)", errEtcd, err)
	}
	if shared, err = config.DecodeShared(encoded); err != nil {
		return nil, fmt.Errorf("%w; upgrade this relay", err)
	}
	return shared, nil
}

func (f *follower) take(r *record, step func() error) (err error) {
	f.relay.Heap.Job(func() { err = step() })
	if err == nil {
		f.relay.Log.Info("took the fleet's config", zap.Int("revision", r.Revision), zap.String("by", r.By),
			zap.String("phase", string(r.Phase)))
	}
	return err
}

// takePart does this relay's next step in a rollout, and answers.
func (f *follower) takePart(ctx context.Context, r *record) {
	self := f.members.Self()
	var err error
	switch {
	case f.answer.Refusal != "":
	case slices.Contains(f.copy.stored.Undone, r.ID):
		err = errors.New("it was rolled back before etcd was restored")
	case f.answer.Rollout == "":
		err = f.prepare(ctx, r)
	case !r.isFor(self.Instance):
		f.reportTrends(r)
	case f.watch == nil:
		err = f.startWatch(r, r.First == self.Instance)
	case r.Phase == api.Watching && f.mirror.Lost() > members.SilentAfter:
		err = errors.New("it lost touch with etcd while it was watched") // so the others have gone on without it
	case !f.answer.Passed:
		f.answer.Passed, err = f.look(r)
	}
	if errors.Is(err, errEtcd) {
		return
	}
	if err != nil {
		f.answer.Rollout = r.ID
		f.answer.Refusal = err.Error()
	}
	f.answer.Instance = self.Instance
	isWritten := f.answers.Get(self.ID).Value.isLike(&f.answer)
	if !isWritten && self.Lease != 0 && f.mirror.Lost() == 0 {
		_ = f.mirror.Write(ctx, nil, f.answers.Put(self.ID, f.answer, self.Lease)) // the next step tries again
	}
}

// isLike leaves out what never changes once it is given.
func (a answer) isLike(b *answer) bool {
	isSameStep := a.Rollout == b.Rollout && a.Instance == b.Instance && a.Refusal == b.Refusal && a.Passed == b.Passed
	return isSameStep && maps.Equal(a.Trends, b.Trends)
}

func (f *follower) prepare(ctx context.Context, r *record) (err error) {
	if f.candidate, err = f.load(ctx, r); err != nil {
		return err
	}
	f.relay.Heap.Job(func() { f.answer.Effect, err = f.relay.Changes.TryShared(f.candidate, r.Apply) })
	f.answer.Effect.Affected = api.Shorten(f.answer.Effect.Affected)
	if err != nil {
		return err
	}
	f.answer.Traffic = f.relay.Monitor.Recent().Rates.Forwarded
	f.answer.Rollout = r.ID
	return f.copy.stage(f.candidate)
}

func (f *follower) startWatch(r *record, isCanary bool) error {
	// The others are watched too, briefly, since their traffic may be of another kind.
	const brief = 2 * time.Second
	period := seconds(r.WatchSeconds)
	if !isCanary {
		period = min(period, brief)
	}
	if f.running() == "" {
		period = 0 // it has had no traffic to compare with
	}
	before := f.relay.Acquire()
	defer f.relay.Release(before) // once another config is taken, nothing writes to its table
	wasHealthy := f.relay.Monitor.Health().Healthy
	if err := f.take(r, func() error { return f.relay.Changes.TakeShared(f.candidate, r.Apply) }); err != nil {
		return err
	}
	f.problem.Store(new(""))
	f.watch = newWatch(newBaseline(f.samples, f.relay.Monitor.Figures()), wasHealthy, period)
	f.watch.mind(before.Config, f.relay.State().Config, len(r.Affected) > 0)
	if period > 0 {
		f.rehearsal = rehearsal.New(before)
	}
	f.lookedAt = time.Now()
	f.answer.Trends = nil
	f.answer.Passed = period == 0
	f.mirror.Changed.NotifyWithin(min(period, lookEvery))
	return nil
}

const lookEvery = time.Second

// isDue reports whether it is time to look at the traffic again, and if so, for how long it has not been.
func (f *follower) isDue() (since time.Duration, isDue bool) {
	since = time.Since(f.lookedAt)
	if since < lookEvery {
		f.mirror.Changed.NotifyWithin(lookEvery - since)
		return 0, false
	}
	f.lookedAt = time.Now()
	f.mirror.Changed.NotifyWithin(lookEvery)
	return since, true
}

// reportTrends tells the relay that is watched how the traffic goes at this one, which has not changed.
func (f *follower) reportTrends(r *record) {
	if r.Phase != api.Watching {
		return
	}
	if f.baseline == nil {
		f.baseline = newBaseline(f.samples, f.relay.Monitor.Figures())
		f.lookedAt = time.Now()
	}
	if _, isDue := f.isDue(); isDue {
		f.answer.Trends = f.baseline.trends(new(f.relay.Monitor.Figures()))
	}
}

// look reports whether the watch is over, or returns what is wrong.
func (f *follower) look(r *record) (passed bool, err error) {
	since, isDue := f.isDue()
	if !isDue {
		return false, nil
	}
	var replayed api.Replayed
	frames := f.relay.Workers.RecentFrames(since)
	f.relay.Read(func(now *snapshot.Snapshot) { replayed = f.rehearsal.Replay(now, frames) })
	others := map[string]trend{}
	for _, v := range f.voters(r.ID) {
		for domain, t := range v.answer.Trends {
			if r.Phase == api.Watching {
				others[domain] = trend{others[domain].Usual + t.Usual, others[domain].Now + t.Now}
			}
		}
	}
	return f.watch.look(new(f.relay.Monitor.Figures()), &replayed, others)
}

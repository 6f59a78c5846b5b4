package rollout

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/store/etcd"
	"softwired/internal/store/state"
)

// A localCopy is the last config that the relay knew to hold, from which it starts. One that is only being tried
// is never that, so a restart is a way back too.
type localCopy struct {
	db     *state.DB
	stored state.SharedConfig
	shared *config.Shared
	record record // zero if it is not known which that is
}

func openCopy(db *state.DB, shared *config.Shared) (*localCopy, error) {
	c := &localCopy{db: db, shared: shared}
	if err := db.Get(state.Shared, &c.stored); err != nil {
		return nil, err
	}
	if json.Unmarshal(c.stored.Rollout, &c.record) != nil || shared == nil || shared.Digest != c.record.Digest {
		c.record = record{}
	}
	c.unstage()
	return c, nil
}

// earlier returns the rollouts of the configs that a copy held before, the oldest first.
func earlier(stored *state.SharedConfig) (all []record) {
	for _, encoded := range stored.Earlier {
		var r record
		if json.Unmarshal(encoded, &r) == nil {
			all = append(all, r)
		}
	}
	return all
}

func digestsOf(stored *state.SharedConfig) []string {
	all := []string{stored.Digest, stored.Staged}
	for _, r := range earlier(stored) {
		all = append(all, r.Digest)
	}
	return all
}

// noteUndone remembers the rollouts that were rolled back, since a restore of etcd may bring one back in mid-course.
func (c *localCopy) noteUndone(ended []record) {
	for _, r := range ended {
		if r.Phase == api.RolledBack && !slices.Contains(c.stored.Undone, r.ID) {
			undone := c.stored.Undone
			c.stored.Undone = append(slices.Clone(undone[max(len(undone)-maxHistory+1, 0):]), r.ID)
			_ = c.write(c.stored, nil) // or it is stored with the next write
		}
	}
}

// write stores the copy's new value in one transaction with the blob of a config, which may be nil.
func (c *localCopy) write(next state.SharedConfig, shared *config.Shared) error {
	changes := state.Changes{state.Shared: next}
	had := digestsOf(&c.stored)
	has := digestsOf(&next)
	for _, digest := range had {
		if digest != "" && !slices.Contains(has, digest) {
			changes[state.Blob(digest)] = nil
		}
	}
	if shared != nil && !slices.Contains(had, shared.Digest) {
		changes[state.Blob(shared.Digest)] = shared.JSON
	}
	err := c.db.Commit(changes)
	if err == nil {
		c.stored = next
	}
	return err
}

// stage stores a config beside the copy, so that a full disk stops a rollout before any relay has changed.
func (c *localCopy) stage(shared *config.Shared) error {
	next := c.stored
	next.Staged = shared.Digest
	if err := c.write(next, shared); err != nil {
		return fmt.Errorf("it cannot store the config: %w", err)
	}
	return nil
}

func (c *localCopy) unstage() {
	if next := c.stored; next.Staged != "" {
		next.Staged = ""
		_ = c.write(next, nil) // it only takes room, until the next write
	}
}

func (c *localCopy) store(shared *config.Shared, r *record) error {
	const mostEarlier = 4
	c.shared = shared
	encoded, _ := json.Marshal(r) // numbers and text cannot fail
	next := state.SharedConfig{Digest: shared.Digest, Rollout: encoded, Undone: c.stored.Undone}
	if slices.Contains(r.Ancestors, c.record.ID) {
		before := c.stored.Earlier
		next.Earlier = append(slices.Clone(before[max(len(before)-mostEarlier+1, 0):]), c.stored.Rollout)
	}
	err := c.write(next, shared)
	if err == nil {
		c.record = *r
	}
	return err
}

// isAheadOf reports whether etcd has lost the copy's rollout, by being restored or emptied.
func (c *localCopy) isAheadOf(current *record) bool {
	isKnown := c.record.ID != "" && c.record.Digest == c.shared.Digest
	// Beyond the ancestors that it lists, only the time tells one of them from a config that came after a restore.
	isOlderThanAll := current.Revision < c.record.Revision-len(c.record.Ancestors) && !current.At.After(c.record.At)
	return isKnown && (current.ID == "" || slices.Contains(c.record.Ancestors, current.ID) || isOlderThanAll)
}

// restoreHistory sends etcd the earlier configs that it has lost, and returns what enters them in the history.
func (f *follower) restoreHistory(ctx context.Context, s *plan, unchanged []etcd.Cmp) (ops []etcd.Op, err error) {
	for _, r := range earlier(&f.copy.stored) {
		var encoded []byte
		if r.Revision <= s.Current.Revision || f.copy.db.Get(state.Blob(r.Digest), &encoded) != nil || encoded == nil {
			continue
		}
		r.Blob = "config-" + r.ID // so that relays which do this at once write the same
		if err := f.mirror.PutBlob(ctx, r.Blob, encoded, etcd.NoLease, unchanged...); err != nil {
			return nil, err
		}
		s.Count++
		ops = append(ops, f.history.Put(historyName(s.Count), r, etcd.NoLease))
	}
	return ops, nil
}

// restorePlan makes the copy the config that holds again.
func (f *follower) restorePlan(ctx context.Context, entry etcd.Entry[plan]) {
	if f.mirror.Lost() > 0 || time.Now().Before(f.retryAt) {
		return
	}
	own := f.copy.record
	own.Blob = "config-" + rand.Text()
	unchanged := f.plans.StillAt(planKey, entry.Revision)
	s := entry.Value
	var ops []etcd.Op
	if s.Rollout != nil {
		ops = append(ops, f.mirror.DeleteBlob(s.Rollout.Blob))
	}
	lost, err := f.restoreHistory(ctx, &s, unchanged)
	ops = slices.Concat(ops, lost, f.conclude(&s, own))
	if err == nil {
		err = f.mirror.PutBlob(ctx, own.Blob, f.copy.shared.JSON, etcd.NoLease, unchanged...)
	}
	if err == nil {
		err = f.mirror.Write(ctx, unchanged, append(ops, f.plans.Put(planKey, s, etcd.NoLease))...)
	}
	if err != nil {
		// Unless the plan has moved, the write may yet be made, and would need the blob.
		if now := f.plans.Get(planKey); now.Revision != entry.Revision && now.Value.Current.Blob != own.Blob {
			_, _ = f.mirror.Commit(ctx, nil, f.mirror.DeleteBlob(own.Blob))
		}
		f.retryAt = time.Now().Add(time.Second)
		return
	}
	f.relay.Log.Warn("etcd had lost the fleet's config, and has it from this relay again",
		zap.Int("revision", own.Revision))
}

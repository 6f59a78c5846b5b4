package rollout

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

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

// write stores the copy's new value in one transaction with the blob of a config, which may be nil.
func (c *localCopy) write(next state.SharedConfig, shared *config.Shared) error {
	changes := state.Changes{state.Shared: next}
	had := []string{c.stored.Digest, c.stored.Staged}
	for _, digest := range had {
		if digest != "" && digest != next.Digest && digest != next.Staged {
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
	c.shared = shared
	encoded, _ := json.Marshal(r) // numbers and text cannot fail
	err := c.write(state.SharedConfig{Digest: shared.Digest, Rollout: encoded}, shared)
	if err == nil {
		c.record = *r
	}
	return err
}

// isAheadOf reports whether etcd has lost the copy's rollout, by being restored or emptied.
func (c *localCopy) isAheadOf(current *record) bool {
	isKnown := c.record.ID != "" && c.record.Digest == c.shared.Digest
	return isKnown && (current.ID == "" || slices.Contains(c.record.Ancestors, current.ID))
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
	ops = append(ops, f.conclude(&s, own)...)
	err := f.mirror.PutBlob(ctx, own.Blob, f.copy.shared.JSON, etcd.NoLease, unchanged...)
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

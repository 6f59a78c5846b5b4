package rollout

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/fleet/mirror"
	"softwired/internal/textfile"
)

// A localCopy is the last config that the relay knew to hold, from which it starts. One that is only being tried
// is never that, so a restart is a way back too.
type localCopy struct {
	dir    string
	shared *config.Shared
	record record // zero if it is not known which that is
	staged string // the digest of the config that waits in a file beside it
}

func openCopy(dir string, shared *config.Shared) *localCopy {
	c := &localCopy{dir: dir, shared: shared}
	encoded, _ := os.ReadFile(c.recordPath())
	if json.Unmarshal(encoded, &c.record) != nil || shared == nil || shared.Digest != c.record.Digest {
		c.record = record{}
	}
	c.unstage()
	return c
}

func (c *localCopy) recordPath() string { return filepath.Join(c.dir, "shared.revision.json") }
func (c *localCopy) stagedPath() string { return config.CopyPath(c.dir) + ".next" }

// stage writes a config beside the copy, so that a full disk stops a rollout before any relay has changed.
func (c *localCopy) stage(shared *config.Shared) error {
	if err := textfile.Replace(c.stagedPath(), shared.JSON); err != nil {
		return fmt.Errorf("it cannot store the config (%w); make room in its state_dir", err)
	}
	c.staged = shared.Digest
	return nil
}

func (c *localCopy) unstage() {
	_ = os.Remove(c.stagedPath()) // there may be none
	c.staged = ""
}

func (c *localCopy) store(shared *config.Shared, r *record) error {
	c.shared = shared
	if c.staged != shared.Digest {
		if err := c.stage(shared); err != nil {
			return err
		}
	}
	c.staged = ""
	if err := os.Rename(c.stagedPath(), config.CopyPath(c.dir)); err != nil {
		return err
	}
	encoded, _ := json.Marshal(r) // numbers and text cannot fail
	if err := textfile.Replace(c.recordPath(), encoded); err != nil {
		return err
	}
	c.record = *r
	return nil
}

// isAheadOf reports whether etcd has lost the copy's rollout, by being restored or emptied.
func (c *localCopy) isAheadOf(current *record) bool {
	isKnown := c.record.ID != "" && c.record.Digest == c.shared.Digest
	return isKnown && (current.ID == "" || slices.Contains(c.record.Ancestors, current.ID))
}

// giveBack makes the copy the config that holds again.
func (f *follower) giveBack(ctx context.Context, plan mirror.Entry[state]) {
	if f.Mirror.Lost() > 0 || time.Now().Before(f.retryAt) {
		return
	}
	own := f.copy.record
	own.Blob = "config-" + rand.Text()
	unchanged := f.plans.StillAt(planKey, plan.Revision)
	s := plan.Value
	var ops []etcd.Op
	if s.Rollout != nil {
		ops = append(ops, f.Mirror.DeleteBlob(s.Rollout.Blob))
	}
	ops = append(ops, f.conclude(&s, own)...)
	err := f.Mirror.PutBlob(ctx, own.Blob, f.copy.shared.JSON, etcd.NoLease, unchanged...)
	if err == nil {
		err = f.Mirror.Write(ctx, unchanged, append(ops, f.plans.Put(planKey, s, etcd.NoLease))...)
	}
	if err != nil {
		// Unless the plan has moved, the write may yet be made, and would need the blob.
		if now := f.plans.Get(planKey); now.Revision != plan.Revision && now.Value.Current.Blob != own.Blob {
			_, _ = f.Mirror.Commit(ctx, nil, f.Mirror.DeleteBlob(own.Blob))
		}
		f.retryAt = time.Now().Add(time.Second)
		return
	}
	f.Log.Warn("etcd had lost the fleet's config, and has it from this relay again", zap.Int("revision", own.Revision))
}

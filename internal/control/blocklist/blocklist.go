// Package blocklist keeps the blocked subscribers in a file, so that a restart does not let them back.
package blocklist

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"softwired/internal/api"

	"github.com/google/renameio/v2"
)

// MaxBlocks is how many subscribers can be blocked at once.
const MaxBlocks = 10000

// A List never changes; a change gives a new one.
type List struct {
	path string
	all  []api.Block
}

// Open reads the list in a folder. If there is none, it is empty.
func Open(dir string) (List, error) {
	l := List{path: filepath.Join(dir, "blocks.json")}
	text, err := os.ReadFile(l.path)
	if errors.Is(err, fs.ErrNotExist) {
		return l, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &l.all)
	}
	if err == nil && slices.ContainsFunc(l.all, func(b api.Block) bool { return !b.Subscriber.IsValid() }) {
		err = errors.New("an entry names no subscriber")
	}
	if err != nil {
		return l, fmt.Errorf("%s: %w; mend it, or move it away to block nobody", l.path, err)
	}
	return l, nil
}

// Active returns the blocks that have not ended.
func (l List) Active(now time.Time) []api.Block {
	return slices.DeleteFunc(append([]api.Block{}, l.all...), func(b api.Block) bool {
		return !b.Until.IsZero() && !b.Until.After(now)
	})
}

// Prefixes returns their subscribers.
func (l List) Prefixes(now time.Time) (all []netip.Prefix) {
	for _, b := range l.Active(now) {
		all = append(all, b.Subscriber)
	}
	return all
}

// Change removes the blocks of some subscribers and adds others. The result is on disk.
func (l List) Change(remove, add []api.Block, now time.Time) (List, error) {
	next := List{l.path, append(slices.DeleteFunc(l.Active(now), func(old api.Block) bool {
		return slices.ContainsFunc(slices.Concat(remove, add), func(b api.Block) bool {
			return b.Subscriber == old.Subscriber
		})
	}), add...)}
	if len(next.all) > MaxBlocks {
		return l, api.Errorf(api.Conflict,
			"%d subscribers are blocked, which is the most; undo some, or use a [[filter]]", MaxBlocks)
	}
	text, _ := json.MarshalIndent(next.all, "", "\t")
	err := os.MkdirAll(filepath.Dir(l.path), 0o700)
	if err == nil {
		err = renameio.WriteFile(l.path, text, 0o600, renameio.WithTempDir(filepath.Dir(l.path)))
	}
	if err != nil {
		return l, api.Errorf(api.DiskFull, "%v, so nothing changed; make room in state_dir", err)
	}
	if dir, err := os.Open(filepath.Dir(l.path)); err == nil {
		_ = dir.Sync() // for the new name; the change is made either way
		dir.Close()
	}
	return next, nil
}

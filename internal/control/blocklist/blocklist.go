// Package blocklist keeps the blocked subscribers in a file, so that a restart does not let them back.
package blocklist

import (
	"cmp"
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
	"softwired/internal/textfile"
)

const (
	// MaxBlocks is how many subscribers can be blocked at once.
	MaxBlocks = 10000
	// remembered is how long a block of the cluster is kept once it has ended. A relay that was away learns from
	// that entry that its own is out of date.
	remembered = 30 * 24 * time.Hour
)

// Undone returns the entry that ends a block of the cluster. To an earlier release it is a block that has run out.
func Undone(b api.Block, by string, now time.Time) api.Block {
	return api.Block{Subscriber: b.Subscriber, Since: now, Until: longAgo, By: by}
}

var longAgo = time.Unix(1, 0).UTC()

// IsUndone reports whether an entry is one that Undone made.
func IsUndone(b *api.Block) bool { return b.Until.Equal(longAgo) }

// IsNewer reports whether one entry counts for more than another. Every relay must settle a tie in the same way.
func IsNewer(b, than *api.Block) bool {
	return cmp.Or(cmp.Compare(b.Version, than.Version), b.Until.Compare(than.Until)) > 0
}

// IsForgotten reports whether an entry is of no more use.
func IsForgotten(b *api.Block, now time.Time) bool {
	isStillNews := b.IsShared() && (now.Sub(b.Since) < remembered || now.Sub(b.Until) < remembered)
	return HasEnded(b, now) && !isStillNews
}

// HasEnded reports whether an entry's time is up.
func HasEnded(b *api.Block, now time.Time) bool { return !b.Until.IsZero() && !b.Until.After(now) }

// A List never changes; a change gives a new one.
type List struct {
	path string
	all  []api.Block
	mark *Mark
}

// A Mark is one list's own. Compare pointers to it, to see whether a list has been replaced.
type Mark struct{ _ byte }

// Mark returns the list's.
func (l List) Mark() *Mark { return l.mark }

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
	active := []api.Block{}
	for i := range l.all {
		if !HasEnded(&l.all[i], now) {
			active = append(active, l.all[i])
		}
	}
	return active
}

// Shared returns the cluster's blocks by their subscribers, with those that have ended lately.
func (l List) Shared() map[netip.Prefix]api.Block {
	shared := map[netip.Prefix]api.Block{}
	for _, b := range l.all {
		if b.IsShared() {
			shared[b.Subscriber] = b
		}
	}
	return shared
}

// Prefixes returns their subscribers.
func (l List) Prefixes(now time.Time) (all []netip.Prefix) {
	for _, b := range l.Active(now) {
		all = append(all, b.Subscriber)
	}
	return all
}

// A subscriber may have one block of the cluster's, and one of the relay's own.
type key struct {
	subscriber netip.Prefix
	isShared   bool
}

// With returns the list without some blocks, and with others. It is not on disk yet.
func (l List) With(remove, add []api.Block, now time.Time) List {
	replaced := map[key]bool{}
	for _, b := range slices.Concat(remove, add) {
		replaced[key{b.Subscriber, b.IsShared()}] = true
	}
	kept := slices.DeleteFunc(slices.Clone(l.all), func(b api.Block) bool {
		return replaced[key{b.Subscriber, b.IsShared()}] || IsForgotten(&b, now)
	})
	return List{l.path, append(kept, add...), &Mark{}}
}

// Change is With, and then Save.
func (l List) Change(remove, add []api.Block, now time.Time) (List, error) {
	next := l.With(remove, add, now)
	if count := len(next.Active(now)); count > MaxBlocks && count > len(l.Active(now)) {
		return l, api.Errorf(api.Conflict,
			"%d subscribers are blocked, which is the most; undo some, or use a [[filter]]", MaxBlocks)
	}
	if err := next.Save(); err != nil {
		return l, api.Errorf(api.DiskFull, "%v, so nothing changed; make room in state_dir", err)
	}
	return next, nil
}

// Save writes the list to disk.
func (l List) Save() error {
	text, _ := json.MarshalIndent(l.all, "", "\t")
	return textfile.Replace(l.path, text)
}

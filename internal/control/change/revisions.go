package change

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/store/state"
)

// The relay keeps so many of its own configs, with their binding files, as long as they have no more bytes than this.
const maxRevisions, maxBytes = 30, 256 << 20

// A ledger is the configs that the relay has run of its own. It never changes, and is stored with its trial in
// one transaction.
type ledger struct {
	Revisions []revision `json:"revisions"` // the newest first, which is the one that runs
	Path      string     `json:"path"`
	File      string     `json:"file"` // the Essence of the file, as it was when it was last taken

	trial *trial // nil unless a reload waits to be confirmed
}

type revision struct {
	api.Rollout
	Model   string            `json:"model"`   // the digest of its blob, which is JSON
	Files   map[string]string `json:"files"`   // that of each bindings file, which is gzipped
	Essence string            `json:"essence"` // a digest of all that a reload can change
	Bytes   int               `json:"bytes"`
}

// newRevision returns that of a config, and the blobs that it names.
func newRevision(c *config.Config) (r revision, blobs map[string][]byte) {
	encoded, _ := json.Marshal(c.Own()) // numbers and text cannot fail
	r = revision{Model: state.Digest(encoded), Files: map[string]string{}, Bytes: len(encoded)}
	blobs = map[string][]byte{r.Model: encoded}
	for name, packed := range c.Files {
		r.Files[name] = state.Digest(packed)
		r.Bytes += len(packed)
		blobs[r.Files[name]] = packed
	}
	essence, _ := json.Marshal([]any{model.WithoutRestartKeys(c.Own()), r.Files})
	r.Essence = state.Digest(essence)
	return r, blobs
}

// current returns the revision that runs, which is zero if there is none yet.
func (l *ledger) current() revision {
	if len(l.Revisions) == 0 {
		return revision{}
	}
	return l.Revisions[0]
}

func (l *ledger) blobs() map[string]bool {
	all := map[string]bool{}
	add := func(files map[string]string) {
		for _, digest := range files {
			all[digest] = true
		}
	}
	for _, r := range l.Revisions {
		all[r.Model] = true
		add(r.Files)
	}
	if l.trial != nil {
		add(l.trial.Files)
	}
	return all
}

// changesTo returns what turns the stored ledger into the next. blobs has any that this one lacks.
func (l *ledger) changesTo(next *ledger, blobs map[string][]byte) state.Changes {
	changes := state.Changes{state.Revisions: next, state.Trial: nil}
	if next.trial != nil {
		changes[state.Trial] = next.trial
	}
	had, has := l.blobs(), next.blobs()
	for digest := range had {
		if !has[digest] {
			changes[state.Blob(digest)] = nil
		}
	}
	for digest, blob := range blobs {
		if has[digest] && !had[digest] {
			changes[state.Blob(digest)] = blob
		}
	}
	return changes
}

// keep makes a ledger the one that holds. If the disk is full, it is written when there is room.
func (ch *Changer) keep(next *ledger, blobs map[string][]byte) {
	if last := ch.ledger.Swap(next); !reflect.DeepEqual(last, next) {
		ch.Store.Keep(last.changesTo(next, blobs))
	}
	ch.changed.Notify()
}

// nextLedger returns the ledger as a change would leave it, and the blobs of its config.
func (ch *Changer) nextLedger(c *Change) (*ledger, map[string][]byte) {
	next := *ch.ledger.Load()
	last := next.current()
	r, blobs := newRevision(c.state.Config)
	if r.Essence == last.Essence {
		r.Rollout = last.Rollout
		next.Revisions = next.Revisions[1:]
	} else {
		r.Rollout = c.record(last.Revision + 1)
	}
	next.Revisions = append([]revision{r}, next.Revisions...)
	next.Path, _ = filepath.Abs(c.state.Config.Path)
	if c.isFromFile {
		next.File = r.Essence
	}

	switch {
	case c.confirmWithin > 0:
		next.trial = ch.nextTrial(c.confirmWithin)
	case !c.keepsTrial:
		next.trial = nil
	}
	bytes := 0
	for i, r := range next.Revisions {
		bytes += r.Bytes
		if i == maxRevisions || i > 1 && bytes > maxBytes && next.trial == nil {
			next.Revisions = next.Revisions[:i]
			break
		}
	}
	return &next, blobs
}

// record returns the change as the history shows it.
func (c *Change) record(revision int) api.Rollout {
	const maxLines = 40
	r := api.Rollout{
		Apply: api.Apply{How: c.how, Restores: c.restores}, Revision: revision, Phase: api.Applied,
		At: c.changer.Clock.Read().Wall.UTC().Truncate(time.Second),
	}
	r.Describe(&c.Effect)
	r.Changes = slices.Clone(r.Changes[:min(len(r.Changes), maxLines)])
	r.Affected = api.Shorten(r.Affected)
	return r
}

func (ch *Changer) readLedger() error {
	l := &ledger{}
	if err := ch.Store.Get(state.Revisions, l); err != nil {
		return err
	}
	ch.ledger.Store(l)
	return ch.resumeTrial(l)
}

func readModel(db *state.DB, r *revision) (m *model.Config, err error) {
	if err := db.Get(state.Blob(r.Model), &m); err != nil || m == nil {
		return nil, cmp.Or(err, fmt.Errorf("state.db lacks revision %d", r.Revision))
	}
	return m, nil
}

func readFiles(db *state.DB, digests map[string]string) (map[string][]byte, error) {
	files := map[string][]byte{}
	for name, digest := range digests {
		var packed []byte
		if err := db.Get(state.Blob(digest), &packed); err != nil || packed == nil {
			return nil, cmp.Or(err, fmt.Errorf("state.db lacks its copy of %s", name))
		}
		files[name] = packed
	}
	return files, nil
}

// restore returns the config of a revision, as one that can take the place of another.
func (ch *Changer) restore(r *revision, inPlaceOf *config.Config) (*config.Config, error) {
	m, err := readModel(ch.Store, r)
	if err != nil {
		return nil, err
	}
	files, err := readFiles(ch.Store, r.Files)
	if err != nil {
		return nil, err
	}
	return inPlaceOf.Earlier(m, files)
}

func (l *ledger) history() api.History {
	all := api.History{}
	for _, r := range l.Revisions {
		all = append(all, r.Rollout)
	}
	return all
}

// History returns the relay's own revisions.
func (ch *Changer) History(context.Context) (api.History, error) {
	return ch.ledger.Load().history(), nil
}

// Config returns the domains, filters and limits of a revision as JSON, or with 0, those of the one that runs.
func (ch *Changer) Config(_ context.Context, revision int) ([]byte, error) {
	l := ch.ledger.Load()
	at, err := l.history().Find(cmp.Or(revision, l.current().Revision))
	if err != nil {
		return nil, err
	}
	m, err := readModel(ch.Store, &l.Revisions[at])
	if err != nil {
		return nil, err
	}
	return json.Marshal(config.SharedPart(m))
}

// Rollback takes the config of an earlier revision, or with 0, of the one before, and tells see how that ended.
func (ch *Changer) Rollback(_ context.Context, revision int, how api.Apply, see func(api.Rollout)) (err error) {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	l := ch.ledger.Load()
	at, err := l.history().Find(revision)
	if err != nil {
		return err
	}
	how.Restores = l.Revisions[at].Revision
	var effect api.Reloaded
	ch.Heap.Job(func() {
		var earlier *config.Config
		if earlier, err = ch.restore(&l.Revisions[at], ch.Snapshots.State().Config); err == nil {
			effect, err = ch.take(earlier, attempt{what: "a rollback", how: how.How, restores: how.Restores})
		}
	})

	outcome := api.Rollout{Apply: how, Revision: ch.ledger.Load().current().Revision, Phase: api.Applied}
	outcome.At = ch.Clock.Read().Wall.UTC().Truncate(time.Second)
	outcome.Describe(&effect)
	switch {
	case err != nil:
		outcome.Phase = api.Refused
		outcome.Reason = err.Error()
	case how.DryRun:
		outcome.Phase = api.Tried
	case outcome.Revision == l.current().Revision:
		outcome.Phase = api.Unchanged
	}
	if fault := ch.Fault(); fault != "" && outcome.Phase == api.Applied {
		outcome.Warnings = append(outcome.Warnings, fault)
	}
	see(outcome)
	return nil
}

package change

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/store/state"
)

// A Start is what a relay starts from.
type Start struct {
	Config *config.Config
	Broken error // why its file cannot be run, if Config is the one that it last ran instead
	Force  bool
}

// Load reads the config of a relay that is about to start. If that has a mistake, and the relay has run from that
// file before, it returns what it last ran. With force, it returns the mistake.
func Load(path string, force bool) (Start, error) {
	c, errFile := config.LoadToRun(path, nil)
	if errFile == nil {
		faults := c.Missing()
		if len(faults) == 0 {
			return Start{Config: c, Force: force}, nil
		}
		errFile = fmt.Errorf("%s: %w", path, faults[0])
	}
	if last, err := lastRun(path); err == nil && !force {
		return Start{Config: last, Broken: errFile}, nil
	}
	return Start{}, errFile
}

func lastRun(path string) (*config.Config, error) {
	dir, err := config.StateDirOf(path)
	if err != nil {
		return nil, err
	}
	db, err := state.Open(dir)
	if err != nil {
		return nil, err
	}
	var l ledger
	whole, _ := filepath.Abs(path)
	if err := db.Get(state.Revisions, &l); err != nil || l.Path != whole {
		return nil, cmp.Or(err, fs.ErrNotExist)
	}
	m, err := readModel(db, new(l.current()))
	if err != nil {
		return nil, err
	}
	files, err := readFiles(db, l.current().Files)
	if err != nil {
		return nil, err
	}
	c, err := config.Compile(path, m, files)
	if err != nil {
		return nil, err
	}
	return c.WithCopy()
}

// Start puts the first config to use. A start cannot refuse, so it first takes what the relay last ran, and then its
// file as a reload would.
func (ch *Changer) Start(s Start) error {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	how := api.How{Force: s.Force, By: "a start"}
	resumed := attempt{how: how, isDecided: true, keepsTrial: true}
	fromFile := attempt{what: "a start", how: how, isFromFile: true, keepsTrial: true}
	takeOnly := func(a attempt) error {
		_, err := ch.take(s.Config, a)
		return err
	}

	l := ch.ledger.Load()
	last := l.current()
	file, _ := newRevision(s.Config)
	switch {
	case s.Broken != nil:
		defer ch.hold(s.Broken.Error())
		return takeOnly(resumed)
	case last.Revision == 0:
		return takeOnly(fromFile)
	case file.Essence == last.Essence:
		resumed.isFromFile = true
		return takeOnly(resumed)
	}

	earlier, err := ch.restore(&last, s.Config)
	if err == nil {
		resumed.restores = last.Revision
		_, err = ch.take(earlier, resumed)
	}
	if err != nil {
		ch.Log.Warn("cannot run what it last ran, so the file is taken unjudged", zap.Error(err))
		return takeOnly(fromFile)
	}
	if file.Essence == l.File && !s.Force {
		return nil
	}
	if err := takeOnly(fromFile); err != nil {
		ch.hold(err.Error())
	}
	return nil
}

const rolledBack = "its change was rolled back"

// hold says why the relay does not run its file, or with "", that it does.
func (ch *Changer) hold(why string) {
	ch.held.Store(&why)
	ch.changed.Notify()
}

// Fault says why the relay does not run its file, or is empty.
func (ch *Changer) Fault() string {
	why := *ch.held.Load()
	if why == "" {
		return ""
	}
	return fmt.Sprintf(
		"the relay runs revision %d, and not its config file (%s); mend the file, and run softwired reload",
		ch.ledger.Load().current().Revision, why)
}

// WatchFile ends the Fault once the file is as what runs, until ctx ends. It reads only a file that has changed.
func (ch *Changer) WatchFile(ctx context.Context) {
	var seen string
	ch.changed.Each(ctx, func() {
		if ch.Fault() == "" {
			return
		}
		ch.changed.NotifyWithin(time.Second)
		if stamp := stampOf(ch.Snapshots.State().Config); stamp != seen {
			seen = stamp
			ch.Heap.Job(ch.compareFile)
		}
	})
}

// stampOf returns text that changes whenever one of a config's files does.
func stampOf(c *config.Config) (stamp string) {
	paths := []string{c.Path}
	for _, d := range c.Domains {
		paths = append(paths, d.BindingsFile)
	}
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			stamp += fmt.Sprint(info.Size(), info.ModTime())
		}
	}
	return stamp
}

func (ch *Changer) compareFile() {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	running := ch.Snapshots.State().Config
	c, err := config.LoadToRun(running.Path, running.Shared)
	if err != nil || running.NeedsRestart(c) != nil {
		return
	}
	next := *ch.ledger.Load()
	if file, _ := newRevision(c); file.Essence == next.current().Essence {
		next.File = file.Essence
		ch.keep(&next, nil)
		ch.hold("")
	}
}

package lookup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/subscribers/history"
	"softwired/internal/sys/clock"
)

// ErrChanged says that a relay has begun to use the files, so they must be opened again, or it must be asked.
var ErrChanged = errors.New("a relay has started meanwhile")

// Files are the history of a relay that is not running. They are only read, and keep no relay from starting.
type Files struct {
	dir     string
	state   string
	store   *store.Store
	history *history.History // nil if there is none
}

// OpenFiles opens those in a state_dir.
func OpenFiles(dir string, keep time.Duration) (*Files, error) {
	f := &Files{dir: dir}
	f.state = f.currentState()
	var err error
	if f.store, err = store.OpenToRead(dir); err == nil {
		f.history, err = history.Open(history.Options{
			Dir: dir, Store: f.store, Keep: keep, Clock: clock.System, ReadOnly: true,
		})
	}
	switch {
	case f.currentState() != f.state:
		err = ErrChanged
	case err == nil || errors.Is(err, os.ErrNotExist):
		return f, nil
	}
	f.Close()
	return nil, err
}

// currentState returns text that changes whenever one of the files does.
func (f *Files) currentState() (state string) {
	for _, name := range []string{"bindings.db", "history.db"} {
		if info, err := os.Stat(filepath.Join(f.dir, name)); err == nil {
			state += fmt.Sprint(name, info.Size(), info.ModTime())
		}
	}
	return state
}

// Answer makes the files a Past.
func (f *Files) Answer(questions []history.Question) {
	var err error
	if f.history == nil {
		err = api.Errorf(api.Unknown, "unknown: no relay has kept a history in %s; ask a relay with --socket", f.dir)
	} else {
		f.history.Answer(&sync.Mutex{}, questions)
	}
	if f.currentState() != f.state {
		err = ErrChanged
	}
	for i := 0; i < len(questions) && err != nil; i++ {
		questions[i].Err = err
	}
}

// Outline makes the files a Past.
func (f *Files) Outline(s *history.Search) (o history.Outline, err error) {
	if f.history != nil {
		o, err = f.history.Outline(&sync.Mutex{}, s)
	}
	if f.currentState() != f.state {
		err = ErrChanged
	}
	return o, err
}

// Close closes the files.
func (f *Files) Close() {
	if f.history != nil {
		f.history.Close()
	}
	if f.store != nil {
		f.store.Close()
	}
}

//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// A lab is a set of network namespaces and the processes in them. The namespaces have no names and
// the processes die with this one, so nothing outlives it, however it ends.
type lab struct {
	binary   string
	dir      string
	fatalf   func(format string, args ...any) // does not return
	cleanups []func()
	started  []*process
}

func newLab(binary string, fatalf func(string, ...any)) *lab {
	l := &lab{binary: binary, fatalf: fatalf}
	if os.Geteuid() != 0 {
		fatalf("the lab makes network namespaces, which needs root; use make demo or make test, which call sudo")
	}
	dir, err := os.MkdirTemp("", "lab")
	l.check(err)
	l.dir = dir
	l.onClose(func() { os.RemoveAll(dir) })
	return l
}

func (l *lab) onClose(cleanup func()) { l.cleanups = append(l.cleanups, cleanup) }

func (l *lab) close() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	l.cleanups = nil
}

func (l *lab) check(err error) {
	if err != nil {
		l.fatalf("%v", err)
	}
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

// write makes a file in the lab's folder, all at once, and returns its path.
func (l *lab) write(name, format string, args ...any) string {
	l.check(os.WriteFile(l.path(name+".new"), fmt.Appendf(nil, format, args...), 0o644))
	l.check(os.Rename(l.path(name+".new"), l.path(name)))
	return l.path(name)
}

// await waits for a condition that should come about soon.
func (l *lab) await(what string, done func() bool) {
	for deadline := time.Now().Add(40 * time.Second); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			l.fatalf("gave up waiting for %s", what)
		}
	}
}

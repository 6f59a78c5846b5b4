package logging

import (
	"bytes"
	"slices"
	"sync"
)

// recent is the last ordinary lines.
type recent struct {
	mu    sync.Mutex
	lines []string
}

func (r *recent) add(line []byte) {
	const most, longest = 1000, 2000
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.lines) == most {
		r.lines = slices.Delete(r.lines, 0, 1)
	}
	r.lines = append(r.lines, string(bytes.TrimSpace(line[:min(len(line), longest)])))
}

// Recent returns the last lines, the oldest first. Audit lines are not among them.
func (l *Log) Recent() []string {
	l.recent.mu.Lock()
	defer l.recent.mu.Unlock()
	return append([]string{}, l.recent.lines...)
}

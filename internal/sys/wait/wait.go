// Package wait has the ways in which the control plane waits: for a change, for a time, and between the rounds of a
// chore. Each ends with its context.
package wait

import (
	"context"
	"sync"
	"time"
)

// A Signal wakes all who wait for a change. The zero Signal is ready, and is safe for concurrent use.
type Signal struct {
	mu    sync.Mutex
	next  chan struct{} // nil while nobody waits
	timer *time.Timer
	due   time.Time // of the timer
}

// Next returns a channel that the next Notify closes. Take it before looking at what may change.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Notify says that something has changed.
func (s *Signal) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// NotifyWithin makes sure of a Notify by then. Only the earliest time is kept, so ask again each time that you wake.
func (s *Signal) NotifyWithin(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	switch {
	case s.timer == nil:
		s.timer = time.AfterFunc(d, s.Notify)
	case s.due.After(now) && s.due.Before(now.Add(d)):
		return
	default:
		s.timer.Reset(d)
	}
	s.due = now.Add(d)
}

// Until calls step at once and after each change, until it reports that it is done or ctx ends.
func (s *Signal) Until(ctx context.Context, step func() (isDone bool)) error {
	for ctx.Err() == nil {
		changed := s.Next()
		if step() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Within is Until with a time limit. It reports whether step was done in time.
func (s *Signal) Within(ctx context.Context, limit time.Duration, step func() (isDone bool)) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return s.Until(ctx, step) == nil
}

// Each calls step at once and after each change, until ctx ends.
func (s *Signal) Each(ctx context.Context, step func()) {
	_ = s.Until(ctx, func() bool {
		step()
		return false
	})
}

// Sleep waits for so long, and reports whether ctx has lasted.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Every calls f after each period, until ctx ends.
func Every(ctx context.Context, period time.Duration, f func()) {
	tick := time.Tick(period)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
			f()
		}
	}
}

// All runs some loops side by side, and returns when all have.
func All(ctx context.Context, loops ...func(context.Context)) {
	var running sync.WaitGroup
	for _, loop := range loops {
		running.Go(func() { loop(ctx) })
	}
	running.Wait()
}

// Track runs f with a setting's value, and whenever a change gives that another, ends f and runs it anew.
func Track[T comparable](ctx context.Context, s *Signal, setting func() T, f func(context.Context, T)) {
	for ctx.Err() == nil {
		value := setting()
		during, stop := context.WithCancel(ctx)
		var running sync.WaitGroup
		running.Go(func() { f(during, value) })
		_ = s.Until(ctx, func() bool { return setting() != value })
		stop()
		running.Wait()
	}
}

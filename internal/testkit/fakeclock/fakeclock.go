// Package fakeclock is a machine's clocks, for a test to move.
package fakeclock

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/sys/clock"
)

// A Clock knows the true time, which only a test may see. It is safe for concurrent use.
type Clock struct {
	mu      sync.Mutex
	now     time.Time
	booted  time.Time
	wrongBy time.Duration
}

// New returns a clock that is right, on a machine that booted a minute ago.
func New(now time.Time) *Clock { return &Clock{now: now, booted: now.Add(-time.Minute)} }

// Read is a clock.Source. Each call takes a nanosecond, so that no two things happen at once.
func (c *Clock) Read() clock.Reading {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.Add(1)
	return clock.Reading{Boot: fmt.Sprint(c.booted.UnixNano()), Uptime: c.now.Sub(c.booted), Wall: c.now.Add(c.wrongBy)}
}

// Pass lets time pass, and returns the true time.
func (c *Clock) Pass(d time.Duration) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.Add(d)
	return c.now
}

// SetWrongBy steps the clock to so far ahead of the true time.
func (c *Clock) SetWrongBy(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wrongBy = d
}

// Reboot has the machine be off for a while, and then take a minute to start.
func (c *Clock) Reboot(off time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.booted = c.now.Add(off)
	c.now = c.booted.Add(time.Minute)
}

// InBubble returns the clocks of a machine that boots now, in a bubble of package synctest. They follow the bubble's.
func InBubble() (read clock.Source, wrongBy *atomic.Int64) {
	booted := time.Now()
	wrongBy = &atomic.Int64{}
	return func() clock.Reading {
		wall := time.Now().Add(time.Duration(wrongBy.Load()))
		return clock.Reading{Boot: fmt.Sprint(booted.UnixNano()), Uptime: time.Since(booted), Wall: wall}
	}, wrongBy
}

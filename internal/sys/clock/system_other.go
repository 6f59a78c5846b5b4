//go:build !linux

package clock

import (
	"crypto/rand"
	"time"
)

var (
	process = rand.Text()
	started = time.Now()
)

// System reads the machine's own clocks. No relay runs here, so the start of the process stands in for the boot.
func System() Reading {
	now := time.Now()
	return Reading{Boot: process, Uptime: now.Sub(started), Wall: now.Round(0)}
}

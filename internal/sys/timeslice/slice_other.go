//go:build !linux || !amd64 || !go1.26 || go1.27

package timeslice

// Preempted reports whether Go interrupts the workers of this build every 10 ms.
const Preempted = true

// Renew does nothing in this build.
func Renew() {}

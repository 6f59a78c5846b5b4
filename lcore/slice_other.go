//go:build !linux || !amd64 || !go1.26 || go1.27

package lcore

// Preempted reports whether Go interrupts the workers of this build every 10 ms.
const Preempted = true

func renewSlice() {}

//go:build linux && go1.26 && !go1.27

package timeslice

// Preempted reports whether Go interrupts the workers of this build every 10 ms.
const Preempted = false

// Renew tells Go's scheduler that the calling goroutine has only just begun its time slice.
//
// Go preempts a goroutine that has run for 10 ms. One that is locked to a thread then waits for
// another thread to wake it, on a control core that may be busy for milliseconds. Go has no
// switch for this, so the assembly adds one to the counter by which the scheduler tells one slice
// from the next. Where that is holds for this release of Go only; with any other, workers are
// preempted, and the relay says so at start.
func Renew()

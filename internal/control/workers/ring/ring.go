// Package ring passes values between a worker and the control plane, with no lock and no allocation.
package ring

import "sync/atomic"

// A Ring is a bounded queue from one writer to one reader. Its slots are filled and read in place.
type Ring[T any] struct {
	slots   []T
	written atomic.Uint64
	_       [64]byte
	read    atomic.Uint64
}

// New returns a ring of size slots, each readied by prepare.
func New[T any](size int, prepare func(*T)) *Ring[T] {
	r := &Ring[T]{slots: make([]T, size)}
	for i := range r.slots {
		prepare(&r.slots[i])
	}
	return r
}

// Put has fill write the next slot, and reports whether there was room.
func (r *Ring[T]) Put(fill func(*T)) bool {
	at := r.written.Load()
	size := uint64(len(r.slots))
	if at-r.read.Load() == size {
		return false
	}
	fill(&r.slots[at%size])
	r.written.Store(at + 1)
	return true
}

// Drain visits the values that wait now. Each is good only until the visit returns.
func (r *Ring[T]) Drain(yield func(*T) bool) {
	for at, end, more := r.read.Load(), r.written.Load(), true; at < end && more; at++ {
		more = yield(&r.slots[at%uint64(len(r.slots))])
		r.read.Store(at + 1)
	}
}

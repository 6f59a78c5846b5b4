package rules

import (
	"math/bits"
	"slices"

	"softwired/internal/sys/hugepages"
)

// An arena hands out chunks of one flat array, which several generations of a table share.
// A chunk is written only while no table refers to it.
type arena[T any] struct {
	items []T
	free  [32][]uint32 // starts, by the power of two of the size

	taken, replaced []chunk // by the draft
	retired         []retirement
}

// A retirement is the chunks that one commit replaced. Tables of an earlier edition may still read them.
type retirement struct {
	edition uint64
	chunks  []chunk
}

type chunk struct{ start, size uint32 }

func (a *arena[T]) take(size int) []T {
	free := &a.free[bits.TrailingZeros(uint(size))]
	start := len(a.items)
	if n := len(*free); n > 0 {
		start = int((*free)[n-1])
		*free = (*free)[:n-1]
	} else {
		a.reserve(size)
		a.items = a.items[:start+size]
	}
	a.taken = append(a.taken, chunk{uint32(start), uint32(size)})
	return a.items[start : start+size]
}

// last returns the start of the chunk that was taken last.
func (a *arena[T]) last() uint32 { return a.taken[len(a.taken)-1].start }

// reserve moves the array if it lacks room for n more. That is the only time that all of it is copied.
func (a *arena[T]) reserve(n int) {
	if len(a.items)+n > cap(a.items) {
		a.items = slices.Grow(a.items, n+headroom(len(a.items)+n))
		hugepages.Advise(a.items[:len(a.items)+n])
	}
}

func headroom(size int) int { return size/4 + 1<<14 }

func (a *arena[T]) replace(start uint32, size int) {
	a.replaced = append(a.replaced, chunk{start, uint32(size)})
}

func (a *arena[T]) recycle(chunks []chunk) {
	for _, c := range chunks {
		free := &a.free[bits.TrailingZeros32(c.size)]
		*free = append(*free, c.start)
	}
}

func (a *arena[T]) commit(edition uint64) {
	if len(a.replaced) > 0 {
		a.retired = append(a.retired, retirement{edition, a.replaced})
	}
	a.taken, a.replaced = nil, nil
}

func (a *arena[T]) discard() {
	a.recycle(a.taken)
	a.taken, a.replaced = nil, nil
}

// release frees the chunks that only tables before an edition refer to.
func (a *arena[T]) release(edition uint64) {
	n := 0
	for ; n < len(a.retired) && a.retired[n].edition <= edition; n++ {
		a.recycle(a.retired[n].chunks)
	}
	a.retired = slices.Delete(a.retired, 0, n)
}

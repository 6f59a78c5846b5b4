package rules

import (
	"math/bits"
	"unsafe"
)

const (
	// cachedSlots is how many slots can be expected to stay in a core's own caches.
	cachedSlots = 1 << 13
	// unresolved is the Path of a query whose leaf is sparse, which the assembly does not search.
	unresolved = 1<<31 - 1
)

var reversedBytes = func() (all [256]uint8) {
	for i := range all {
		all[i] = bits.Reverse8(uint8(i))
	}
	return all
}()

func (t *Table) resolve(queries []Query) {
	if len(t.slots) > cachedSlots {
		prefetchSlots(t, queries)
	}
	if resolveDirect(t, queries) {
		return
	}
	for i := range queries {
		if queries[i].Path == unresolved {
			t.resolvePortably(queries[i : i+1])
		}
	}
}

// prefetchSlots asks for each query's slot, without waiting for any.
//
//go:noescape
func prefetchSlots(t *Table, queries []Query)

// resolveDirect is resolvePortably in half the instructions. It reports whether it answered all.
//
//go:noescape
func resolveDirect(t *Table, queries []Query) (all bool)

// The assembly shifts by these sizes.
var (
	_ [32]byte = [unsafe.Sizeof(slot{})]byte{}
	_ [64]byte = [unsafe.Sizeof(shape{})]byte{}
)

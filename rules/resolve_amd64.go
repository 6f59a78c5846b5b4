package rules

import (
	"math/bits"
	"unsafe"
)

// unpicked is the slot of a query whose leaf is sparse, which the assembly does not search.
const unpicked = 1<<31 - 1

//nolint:unused // the assembly reads it
var reversedBytes = func() (all [256]uint8) {
	for i := range all {
		all[i] = bits.Reverse8(uint8(i))
	}
	return all
}()

// resolve is resolvePortably in half the instructions.
func (t *Table) resolve(queries []Query) {
	if !pickDirect(t, queries) {
		for i := range queries {
			if q := &queries[i]; q.Rule == unpicked {
				q.Rule = t.pick(t.trie.lookup(q.IP), q.Port)
			}
		}
	}
	answerAll(t, queries)
}

// pickDirect also prefetches each slot. It reports whether it picked all.
//
//go:noescape
func pickDirect(t *Table, queries []Query) (all bool)

//go:noescape
func answerAll(t *Table, queries []Query)

// The assembly shifts by these sizes.
var (
	_ [32]byte = [unsafe.Sizeof(slot{})]byte{}
	_ [64]byte = [unsafe.Sizeof(shape{})]byte{}
)

package rules

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"
)

// A prefixTable finds the longest matching prefix of either family, with one hash probe for each
// length in use. Real plans use few lengths.
type prefixTable struct {
	masks   []Addr // longest first
	buckets []prefixBucket
	shift   uint
	wider   []int32 // for each prefix, the next best match for its addresses, or none
	covers  []cover // for each prefix; zero if a longer one is inside it
}

// A cover is a prefix, ready for a test.
type cover struct{ prefix, mask Addr }

func (c *cover) holds(a Addr) bool {
	return a.Hi&c.mask.Hi == c.prefix.Hi && a.Lo&c.mask.Lo == c.prefix.Lo
}

// innermost returns prefix i if it is the best match for all its addresses, or else nil.
func (t *prefixTable) innermost(i int32) *cover {
	if t.covers[i] == (cover{}) {
		return nil
	}
	return &t.covers[i]
}

type prefixBucket struct {
	prefix Addr
	rank   int32 // of its length, from 1 for the shortest; 0 in an empty bucket
	index  int32
}

const none = -1

// newPrefixTable indexes the valid ones of prefixes. Among equals the first wins.
func newPrefixTable(prefixes []netip.Prefix) prefixTable {
	order := make([]int32, 0, len(prefixes))
	for i, p := range slices.Backward(prefixes) {
		if p.IsValid() {
			order = append(order, int32(i))
		}
	}
	slices.SortStableFunc(order, func(a, b int32) int { return cmp.Compare(end(prefixes[a]), end(prefixes[b])) })

	// At most a quarter full, so that a probe seldom takes a second step.
	size := bits.Len(uint(len(order))) + 2
	t := prefixTable{buckets: make([]prefixBucket, 1<<size), shift: uint(64 - size)}
	if len(order) > 0 {
		t.wider = make([]int32, len(prefixes))
		t.covers = make([]cover, len(prefixes))
	}
	for _, i := range order {
		a := AddrFrom(prefixes[i].Addr())
		mask := span(0, end(prefixes[i]))
		t.wider[i] = t.lookup(a)
		t.covers[i] = (cover{a, mask})
		if t.wider[i] != none {
			t.covers[t.wider[i]] = cover{}
		}
		if len(t.masks) == 0 || t.masks[0] != mask {
			t.masks = slices.Insert(t.masks, 0, mask)
		}
		at := t.home(a)
		rank := int32(len(t.masks))
		for b := t.buckets[at]; b.rank != 0 && (b.prefix != a || b.rank != rank); b = t.buckets[at] {
			at = (at + 1) & (len(t.buckets) - 1)
		}
		t.buckets[at] = prefixBucket{a, rank, i}
	}
	return t
}

func (t *prefixTable) home(a Addr) int {
	h := a.Hi ^ a.Lo*0xff51afd7ed558ccd
	return int((h ^ h>>32) * 0x9e3779b97f4a7c15 >> (t.shift & 63))
}

// lookup returns the index of the longest prefix that holds a, or none.
func (t *prefixTable) lookup(a Addr) int32 {
	for i, mask := range t.masks {
		key := a.and(mask)
		for at := t.home(key); t.buckets[at].rank != 0; at = (at + 1) & (len(t.buckets) - 1) {
			if b := &t.buckets[at]; b.prefix == key && int(b.rank) == len(t.masks)-i {
				return b.index
			}
		}
	}
	return none
}

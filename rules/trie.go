package rules

import (
	"iter"
	"math/bits"
)

// A trie finds the longest matching IPv4 prefix, an octet at a time. The first octet always leads
// to a node, and all that are unused lead to the first, which is empty.
type trie struct {
	top   [fanout]uint32 // the start of a node
	nodes []leaf
}

const fanout = 256

// A leaf names the slots of one prefix, and how a port picks among them:
//
//	| branch | sparse | 8: unused | 6: shift | 16: mask | 32: first slot |
//
// The slot is first + port>>shift&mask. A sparse leaf has a count for a mask, and its slots are
// searched. A branch has the start of a node for a slot. The zero leaf names slot 0.
type leaf uint64

const (
	branch leaf = 1 << 63
	sparse leaf = 1 << 62
)

func newLeaf(first, shift, mask int) leaf { return leaf(first) | leaf(mask)<<32 | leaf(shift)<<48 }

func (l leaf) first() uint32 { return uint32(l) }
func (l leaf) mask() uint16  { return uint16(l >> 32) }
func (l leaf) shift() uint   { return uint(l>>48) & 31 }

func (t *trie) lookup(ip uint32) leaf {
	l := t.nodes[t.top[ip>>24]+ip>>16&255]
	if l >= branch {
		l = t.nodes[uint32(l)+ip>>8&255]
		if l >= branch {
			l = t.nodes[uint32(l)+ip&255]
		}
	}
	return l
}

func (t *trie) newNode(fill leaf) uint32 {
	for range fanout {
		t.nodes = append(t.nodes, fill)
	}
	return uint32(len(t.nodes) - fanout)
}

// insert gives a prefix to l, replacing whatever was under it: insert short prefixes first.
func (t *trie) insert(ip uint32, length int, l leaf) {
	if length <= 8 {
		for i := range uint32(1) << (8 - length) {
			t.top[ip>>24+i] = t.newNode(l)
		}
		return
	}
	if t.top[ip>>24] == 0 {
		t.top[ip>>24] = t.newNode(0)
	}
	at := t.top[ip>>24] + ip>>16&255
	open := 16 - length
	for shift := 8; open < 0; shift, open = shift-8, open+8 {
		if inherited := t.nodes[at]; inherited < branch {
			node := t.newNode(inherited)
			t.nodes[at] = branch | leaf(node)
		}
		at = t.nodes[at].first() + ip>>shift&255
	}
	for i := range uint32(1) << open {
		t.nodes[at+i] = l
	}
}

// size returns how many slots the leaf was given.
func (l leaf) size() int { return 1 << bits.Len16(l.mask()) }

// addresses visits, from start on, the addresses that have a leaf in the last level.
func (t *trie) addresses(start uint32) iter.Seq2[uint32, leaf] {
	return func(yield func(uint32, leaf) bool) {
		for next := uint64(start); next < 1<<32; {
			ip := uint32(next)
			l := branch | leaf(t.top[next>>24])
			step := 24
			for ; l > branch && step > 0; l = t.nodes[l.first()+ip>>step&255] {
				step -= 8
			}
			if step == 0 && l != 0 && !yield(ip, l) {
				return
			}
			next = (next>>step + 1) << step
		}
	}
}

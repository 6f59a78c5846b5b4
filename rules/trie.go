package rules

// A trie finds the longest matching IPv4 prefix in at most three loads: 16 bits, then 8, then 8.
type trie struct {
	used  [1 << 10]uint64 // a bit for each /16 with an entry: most of the internet is refused from these 8 KB
	root  [1 << 16]leaf
	nodes []leaf // 256 to a node
}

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
	l := t.root[ip>>16]
	if l >= branch {
		if l = t.nodes[uint32(l)+ip>>8&255]; l >= branch {
			l = t.nodes[uint32(l)+ip&255]
		}
	}
	return l
}

// insert gives a prefix to l, replacing whatever was under it: insert short prefixes first.
func (t *trie) insert(ip uint32, length int, l leaf) {
	level, at, open := t.root[:], ip>>16, 16-length
	for i := range uint32(1) << max(open, 0) {
		t.used[(at+i)>>6] |= 1 << ((at + i) & 63)
	}
	for shift := 8; open < 0; shift, open = shift-8, open+8 {
		next := level[at]
		if next < branch {
			inherited := next
			next = branch | leaf(len(t.nodes))
			level[at] = next
			for range 256 {
				t.nodes = append(t.nodes, inherited)
			}
		}
		level, at = t.nodes[next.first():], ip>>shift&255
	}
	for i := range uint32(1) << open {
		level[at+i] = l
	}
}

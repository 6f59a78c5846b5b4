package policy

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"

	"softwired/rules"
)

// A span is the addresses, or the ports, from one to another.
type span struct{ first, last rules.Addr }

func compare(a, b rules.Addr) int { return cmp.Or(cmp.Compare(a.Hi, b.Hi), cmp.Compare(a.Lo, b.Lo)) }

func (s span) holds(a rules.Addr) bool { return compare(s.first, a) <= 0 && compare(a, s.last) <= 0 }

// after returns what follows the span, or zero at the very end.
func (s span) after() rules.Addr {
	lo, carry := bits.Add64(s.last.Lo, 1, 0)
	return rules.Addr{Hi: s.last.Hi + carry, Lo: lo}
}

// hostMask returns the bits that a prefix leaves open.
func hostMask(p netip.Prefix) rules.Addr {
	open := p.Addr().BitLen() - p.Bits()
	return rules.Addr{Hi: 1<<max(open-64, 0) - 1, Lo: 1<<open - 1}
}

func prefixSpans(prefixes []netip.Prefix) (spans []span) {
	for _, p := range prefixes {
		first := rules.AddrFrom(p.Masked().Addr())
		open := hostMask(p)
		s := span{first, rules.Addr{Hi: first.Hi | open.Hi, Lo: first.Lo | open.Lo}}
		if p.Addr().Is6() && first.Is4() {
			s.first = rules.Addr{Hi: 1} // below that, an Addr is IPv4
		}
		spans = append(spans, s)
	}
	return spans
}

func portSpans(ranges [][2]uint16) (spans []span) {
	for _, r := range ranges {
		spans = append(spans, span{rules.Addr{Lo: uint64(r[0])}, rules.Addr{Lo: uint64(r[1])}})
	}
	return spans
}

// Blocks are the prefixes, on the access network, of the subscribers who are cut off.
type Blocks struct {
	spans     []span // in order, and apart
	open      rules.Addr
	prefilter [1 << 10]uint64 // a bit for each, by a hash of the bits that the shortest has
}

// NewBlocks returns nil for no prefixes.
func NewBlocks(prefixes []netip.Prefix) *Blocks {
	if len(prefixes) == 0 {
		return nil
	}
	b := &Blocks{}
	for _, p := range prefixes {
		b.open = rules.Addr{Hi: b.open.Hi | hostMask(p).Hi, Lo: b.open.Lo | hostMask(p).Lo}
	}
	for _, s := range prefixSpans(slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare)) {
		if len(b.spans) == 0 || !b.spans[len(b.spans)-1].holds(s.first) {
			b.spans = append(b.spans, s)
			b.prefilter[b.bit(s.first)/64] |= 1 << (b.bit(s.first) % 64)
		}
	}
	return b
}

func (b *Blocks) bit(a rules.Addr) uint64 {
	return (a.Hi&^b.open.Hi*rules.HashFactor + a.Lo&^b.open.Lo) * rules.HashFactor >> 48
}

// Holds reports whether a is in any of the prefixes.
func (b *Blocks) Holds(a rules.Addr) bool {
	return b != nil && b.prefilter[b.bit(a)/64]>>(b.bit(a)%64)&1 != 0 && b.search(a)
}

// MarkCandidates sets candidates[i] for each query whose subscriber may be blocked, and reports whether there is any.
func (b *Blocks) MarkCandidates(queries []rules.Query, candidates *[256]bool) (some bool) {
	for i := range queries {
		if bit := b.bit(queries[i].To); b.prefilter[bit/64]>>(bit%64)&1 != 0 {
			candidates[uint8(i)] = true
			some = true
		}
	}
	return some
}

func (b *Blocks) search(a rules.Addr) bool {
	at, _ := slices.BinarySearchFunc(b.spans, a, func(s span, a rules.Addr) int { return compare(s.last, a) })
	return at < len(b.spans) && b.spans[at].holds(a)
}

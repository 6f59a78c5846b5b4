package policy

import (
	"cmp"
	"math/bits"
	"net/netip"
	"slices"

	"softwired/internal/sys/lanes"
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
	spans     []span       // in order, and apart
	mask      [4]uint32    // the bits that the shortest has
	prefilter lanes.Bitmap // of their keys
}

// NewBlocks returns nil for no prefixes.
func NewBlocks(prefixes []netip.Prefix) *Blocks {
	if len(prefixes) == 0 {
		return nil
	}
	mask := rules.Addr{Hi: 1<<64 - 1, Lo: 1<<64 - 1}
	for _, p := range prefixes {
		mask = rules.Addr{Hi: mask.Hi &^ hostMask(p).Hi, Lo: mask.Lo &^ hostMask(p).Lo}
	}
	b := &Blocks{mask: mask.Words(), prefilter: lanes.Bitmap{Mask: 1<<32 - 1, Factor: lanes.HashFactor}}
	for _, s := range prefixSpans(slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare)) {
		if len(b.spans) == 0 || !b.spans[len(b.spans)-1].holds(s.first) {
			b.spans = append(b.spans, s)
			b.prefilter.Add(b.key(s.first))
		}
	}
	return b
}

// Holds reports whether a is in any of the prefixes.
func (b *Blocks) Holds(a rules.Addr) bool {
	return b != nil && b.prefilter.MayHave(b.key(a)) && b.search(a)
}

// key returns a word that is the same for all addresses of any one of the prefixes.
func (b *Blocks) key(a rules.Addr) (key uint32) {
	for i, word := range a.Words() {
		key = key*lanes.HashFactor + word&b.mask[i]
	}
	return key
}

// Catch returns the lanes whose addresses may be in any of the prefixes. It spends room.
func (b *Blocks) Catch(s lanes.Set, addresses, room *lanes.Quad) lanes.Set {
	keys := &room[2]
	for v := range s.Vectors() {
		addresses := lanes.Slide(addresses, v)
		key := addresses[0].V.And(lanes.Splat(b.mask[0]))
		for i := 1; i < len(addresses); i++ {
			key = key.Mul(lanes.Splat(lanes.HashFactor)).Add(addresses[i].V.And(lanes.Splat(b.mask[i])))
		}
		lanes.Slide(keys, v).V = key
	}
	lanes.Done()
	return b.prefilter.Catch(s, keys, room)
}

func (b *Blocks) search(a rules.Addr) bool {
	at, _ := slices.BinarySearchFunc(b.spans, a, func(s span, a rules.Addr) int { return compare(s.last, a) })
	return at < len(b.spans) && b.spans[at].holds(a)
}

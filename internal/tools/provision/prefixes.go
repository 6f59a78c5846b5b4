package provision

import (
	"net/netip"
	"slices"
)

// Covering returns the longest prefix that holds both.
func Covering(a, b netip.Prefix) netip.Prefix {
	for a.Bits() > b.Bits() || !a.Contains(b.Addr()) {
		a = netip.PrefixFrom(a.Addr(), a.Bits()-1).Masked()
	}
	return a
}

func holds(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// within returns those of some sorted prefixes that are narrower than one, and inside it.
func within(sorted []netip.Prefix, p netip.Prefix) (found []netip.Prefix) {
	at, _ := slices.BinarySearchFunc(sorted, p, netip.Prefix.Compare)
	for ; at < len(sorted) && p.Contains(sorted[at].Addr()); at++ {
		if sorted[at].Bits() > p.Bits() {
			found = append(found, sorted[at])
		}
	}
	return found
}

func bitOf(a netip.Addr, at int) byte { return a.AsSlice()[at/8] >> (7 - at%8) & 1 }

// appendBit returns one half of a prefix.
func appendBit(p netip.Prefix, bit byte) netip.Prefix {
	bytes := p.Addr().AsSlice()
	bytes[p.Bits()/8] |= bit << (7 - p.Bits()%8)
	a, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(a, p.Bits()+1)
}

// extend appends to a prefix the bits of another, from one on, for as long as there is room.
func extend(p, with netip.Prefix, from int) netip.Prefix {
	for at := from; at < with.Bits() && !p.IsSingleIP(); at++ {
		p = appendBit(p, bitOf(with.Addr(), at))
	}
	return p
}

// subtract returns the fewest prefixes that make up one without some holes.
func subtract(p netip.Prefix, holes []netip.Prefix) []netip.Prefix {
	holes = slices.DeleteFunc(slices.Clone(holes), func(hole netip.Prefix) bool { return !hole.Overlaps(p) })
	switch {
	case len(holes) == 0:
		return []netip.Prefix{p}
	case slices.ContainsFunc(holes, func(hole netip.Prefix) bool { return holds(hole, p) }):
		return nil
	}
	return append(subtract(appendBit(p, 0), holes), subtract(appendBit(p, 1), holes)...)
}

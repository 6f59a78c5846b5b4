package rules

import (
	"net/netip"
	"slices"
)

// Prefixes returns what must be routed to the relay, from the internet and from the access network,
// as few prefixes as cover it exactly. A binding counts only if no pool holds it.
func (t *Table) Prefixes() (internet, access []netip.Prefix) {
	for _, r := range t.rules {
		if r.rule > 0 {
			internet = append(internet, r.inner)
		}
	}
	for i := range t.domains {
		internet = append(internet, t.domains[i].IPv4Pools...)
	}
	var bound []netip.Prefix
	for ref := range t.bindingsFrom(0) {
		bound = appendMerged(bound, single(ipv4(ref.ip).IP()))
	}
	return Merge(append(internet, bound...)), Merge(slices.DeleteFunc(slices.Clone(t.relayEnds),
		func(p netip.Prefix) bool { return !p.IsValid() }))
}

// Merge returns the fewest prefixes that hold the same addresses as some, which it sorts.
func Merge(prefixes []netip.Prefix) (merged []netip.Prefix) {
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	for _, p := range prefixes {
		merged = appendMerged(merged, p)
	}
	return merged
}

// appendMerged adds p, which sorts last, unless it is covered, and joins halves that make a whole.
func appendMerged(list []netip.Prefix, p netip.Prefix) []netip.Prefix {
	for ; len(list) > 0; list = list[:len(list)-1] {
		last := list[len(list)-1]
		if last.Overlaps(p) {
			return list
		}
		whole := netip.PrefixFrom(last.Addr(), p.Bits()-1)
		if last.Bits() != p.Bits() || whole != whole.Masked() || !whole.Contains(p.Addr()) {
			break
		}
		p = whole
	}
	return append(list, p)
}

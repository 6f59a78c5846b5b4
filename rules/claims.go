package rules

import (
	"cmp"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
)

// A claim says that a rule, binding or pool wants an IPv4 prefix, or one PSID in it.
type claim struct {
	slot
	ip      uint32
	length  uint8
	offset  uint8 // of the PSID in the port
	binding int32 // from 1
}

// key orders claims by prefix, short ones first, and then by port.
func (c *claim) key() uint64 {
	return uint64(c.length)<<56 | uint64(c.ip)<<24 | uint64(c.psid<<(16-c.psidLength))<<8 | uint64(c.psidLength)
}

func (c *claim) prefix() netip.Prefix { return netip.PrefixFrom(ipv4(c.ip).IP(), int(c.length)) }
func (c *claim) isPool() bool         { return c.shape == 0 }

func (b *builder) origin(c *claim) origin {
	if c.rule != none {
		return b.rules[c.rule].origin
	}
	return origin{domain: b.paths[c.path].Domain, binding: int(c.binding)}
}

// placeClaims gives each claimed prefix its slots and its leaf.
func (b *builder) placeClaims(own []netip.Addr) error {
	slices.SortFunc(b.claims, func(x, y claim) int {
		if order := cmp.Compare(x.key(), y.key()); order != 0 {
			return order
		}
		// Of two that clash, the later one is blamed.
		return cmp.Or(cmp.Compare(b.paths[x.path].Domain, b.paths[y.path].Domain), cmp.Compare(x.rule, y.rule),
			cmp.Compare(x.binding, y.binding))
	})

	groups := make([][]claim, 0, len(b.rules))
	size := len(b.slots)
	spare := max(len(b.claims), 1<<20)
	for rest := b.claims; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].ip == rest[0].ip && rest[n].length == rest[0].length {
			n++
		}
		group, err := b.resolveClashes(rest[:n])
		if err != nil {
			return err
		}
		groups = append(groups, group)
		rest = rest[n:]
		slots, _ := slotsFor(group, &spare)
		size += slots
	}

	editable := slices.ContainsFunc(b.input, func(d Domain) bool { return d.Mode.HasBindings() })
	if editable {
		size += headroom(size)
	}
	b.slots = slices.Grow(b.slots, size-len(b.slots))
	spare = max(len(b.claims), 1<<20)
	for _, group := range groups {
		slots, direct := slotsFor(group, &spare)
		first := len(b.slots)
		b.slots = b.slots[:first+slots]
		l := fill(b.slots[first:], first, group, direct)
		b.insert(group[0].ip, int(group[0].length), l)
		if editable && group[0].length < 32 {
			b.cover(group[0].prefix(), l)
		}
		for _, c := range group {
			if c.binding > 0 {
				b.bound[b.paths[c.path].Domain].count++
			}
		}
	}

	for _, p := range unforwardable4 {
		b.insert(uint32(AddrFrom(p.Addr()).Lo), p.Bits(), reservedSlot)
	}
	b.refusesPrivate = slices.ContainsFunc(b.paths, func(p Path) bool { return p.GlobalOnly && p.Translates })
	if b.refusesPrivate {
		for _, p := range private4 {
			b.prefilter.add4(uint32(AddrFrom(p.Addr()).Lo), p.Bits())
		}
	}
	for _, a := range own {
		if a.Is4() {
			b.insert(uint32(AddrFrom(a).Lo), 32, reservedSlot)
			b.coverPrefixes = slices.Insert(b.coverPrefixes, 0, single(a))
			b.coverLeaves = slices.Insert(b.coverLeaves, 0, reservedSlot)
		}
	}
	return nil
}

func (b *builder) insert(ip uint32, length int, l leaf) {
	b.trie.insert(ip, length, l)
	b.prefilter.add4(ip, length)
}

// resolveClashes takes the claims to one prefix, drops those that add nothing, and refuses any two that
// want the same port.
func (b *builder) resolveClashes(group []claim) ([]claim, error) {
	kept := group[:1]
	for i := 1; i < len(group); i++ {
		c := &group[i]
		last := &kept[len(kept)-1]
		sameDomain := b.paths[c.path].Domain == b.paths[last.path].Domain
		switch {
		case c.slot == last.slot, sameDomain && c.isPool():
			continue
		case sameDomain && last.isPool():
			*last = *c
			continue
		case last.psidLength == 0:
			return nil, b.fault(b.origin(c),
				fmt.Errorf("%s is also in %s, so two subscribers would get the same ports; remove or narrow one",
					c.prefix(), b.origin(last).describe(b.input)))
		case c.offset != last.offset:
			return nil, b.fault(b.origin(c),
				fmt.Errorf("%s is shared with %s, whose psid_offset is %d, not %d; make them equal",
					c.prefix(), b.origin(last).describe(b.input), last.offset, c.offset))
		case c.psidLength >= last.psidLength && c.psid>>(c.psidLength-last.psidLength) == last.psid:
			return nil, b.fault(b.origin(c),
				fmt.Errorf("psid %d/%d of %s overlaps psid %d/%d in %s, so two subscribers would get the same ports; "+
					"change or remove one",
					c.psid, c.psidLength, c.prefix(), last.psid, last.psidLength, b.origin(last).describe(b.input)))
		}
		kept = append(kept, *c)
	}
	return kept, nil
}

// slotsFor returns how many slots a group takes, and whether that is one for every PSID, so that
// a port picks its slot in one step. Vacant slots come out of spare; a group that would need too
// many is searched instead. It is a power of two either way, so that an Editor can reuse them.
func slotsFor(group []claim, spare *int) (slots int, direct bool) {
	slots = 1
	for i := range group {
		slots = max(slots, 1<<group[i].psidLength)
	}
	if vacant := slots - len(group); len(group) < slots/2 && (vacant > *spare || slots > 256*len(group)) {
		return 1 << bits.Len(uint(len(group))), false
	}
	*spare = max(*spare-slots+len(group), 0)
	return slots, true
}

// fill writes a group into its slots, which start at first in the table, and returns their leaf.
func fill(slots []slot, first int, group []claim, direct bool) leaf {
	offset := int(group[0].offset)
	for i := range slots {
		slots[i] = slot{path: group[0].path, rule: none}
	}
	if !direct {
		for i, c := range group {
			slots[1+i] = c.slot
		}
		return sparse | newLeaf(first, offset, len(group))
	}
	for _, c := range group {
		each := len(slots) >> c.psidLength
		for i := range each {
			slots[int(c.psid)*each+i] = c.slot
		}
	}
	return newLeaf(first, 16-offset-bits.TrailingZeros(uint(len(slots))), len(slots)-1)
}

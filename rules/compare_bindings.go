package rules

import (
	"encoding/binary"
	"math/bits"
)

// compareBindings adds what becomes of each binding.
func (d *Difference) compareBindings(before, after *Table) {
	harms := make([]Harm, len(before.domains))
	for ref := range before.bindingsFrom(0) {
		was := &before.slots[ref.slot]
		if was.sources&edited == 0 && !before.isListedIn(after, ref) {
			d.Unlisted = append(d.Unlisted, before.boundAt(ref))
		} else if f := bindingFate(before, after, ref.ip, was); f != kept {
			harms[before.paths[was.path].Domain].add(f, 1, single(was.base.IP()))
		}
	}
	for i, h := range harms {
		h.Domain = i
		d.addHarm(h)
	}
	if len(d.Unlisted) == 0 {
		return
	}
	for ref := range after.bindingsFrom(0) {
		if !after.isListedIn(before, ref) {
			d.Listed = append(d.Listed, after.boundAt(ref))
		}
	}
}

// Harms reports whether a binding that one table has would be cut off or renumbered by another.
func Harms(before, after *Table, b *Binding) bool {
	ip := binary.BigEndian.Uint32(b.IPv4[:])
	was := before.bindingSlot(ip, b.PSID, b.PSIDLength)
	return was != nil && bindingFate(before, after, ip, was) != kept
}

// bindingSlot returns that of the binding which has an address and a PSID, at whatever offset, or nil.
func (t *Table) bindingSlot(ip uint32, psid uint16, length uint8) *slot {
	l := t.trie.lookup(ip)
	aligned := psid << (16 - length)
	at := l.first() + uint32(aligned)>>(16-bits.Len16(l.mask()))
	if l&sparse != 0 {
		at = t.search(l, aligned>>l.shift())
	}
	if s := &t.slots[at]; s.shape != 0 && s.rule == none && s.psid == psid && s.psidLength == length {
		return s
	}
	return nil
}

// isListedIn reports whether another table has the same row: the address, the PSID, the holder and any br_address.
func (t *Table) isListedIn(other *Table, ref bindingRef) bool {
	own := &t.slots[ref.slot]
	theirs := other.bindingSlot(ref.ip, own.psid, own.psidLength)
	if theirs == nil || theirs.base != own.base {
		return false
	}
	return t.paths[own.path].Relay == other.paths[theirs.path].Relay || t.usesUsualRelay(own) &&
		other.usesUsualRelay(theirs)
}

func (t *Table) usesUsualRelay(s *slot) bool {
	path := &t.paths[s.path]
	return path.Relay == t.paths[t.bound[path.Domain].path].Relay
}

func bindingFate(before, after *Table, ip uint32, was *slot) fate {
	is := after.bindingSlot(ip, was.psid, was.psidLength)
	if is == nil || is.base != was.base {
		return cutOff
	}
	from := &before.paths[was.path]
	to := &after.paths[is.path]
	switch {
	case to.OutsideSources && !from.OutsideSources, before.announces(ip, was) && !after.announces(ip, is):
		return cutOff
	case from.Relay != to.Relay, before.portsOf(was) != after.portsOf(is):
		return renumbered
	}
	return kept
}

// announces reports whether the config has the address of a binding routed here: a pool holds it, or it binds it.
func (t *Table) announces(ip uint32, binding *slot) bool {
	if binding.sources&configured != 0 || t.inherited(ip) != 0 {
		return true
	}
	for s := range t.holders(t.trie.lookup(ip)) {
		if s.sources&configured != 0 || s.rule != none {
			return true
		}
	}
	return false
}

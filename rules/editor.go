package rules

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
)

// An Editor makes new tables from a built one, with bindings added and removed. A change copies
// the slots of its address and the trie's path to them; the tables share all the rest.
// A table may have only one Editor, which is not safe for concurrent use.
type Editor struct {
	table, draft *Table
	slots        arena[slot]
	nodes        arena[leaf]
}

// An Edit adds a binding, or removes one that an edit added. Adding it twice is harmless.
type Edit struct {
	Binding
	Domain int // index into Domains
	Remove bool
}

// NewEditor returns an editor of t.
func NewEditor(t *Table) *Editor {
	return &Editor{table: t, draft: t, slots: arena[slot]{items: t.slots}, nodes: arena[leaf]{items: t.trie.nodes}}
}

// Draft returns the table with the edits so far. It is good until Discard.
func (e *Editor) Draft() *Table { return e.draft }

// Commit makes the draft final, and returns it. If nothing changed, that is the same table as before.
func (e *Editor) Commit() *Table {
	e.slots.commit(e.draft.edition)
	e.nodes.commit(e.draft.edition)
	e.table = e.draft
	return e.table
}

// Discard forgets the edits since the last Commit.
func (e *Editor) Discard() {
	e.slots.discard()
	e.nodes.discard()
	e.draft = e.table
}

// Release is ReleaseBefore for the table that was committed last.
func (e *Editor) Release() { e.ReleaseBefore(e.table) }

// ReleaseBefore ends the life of every table that this editor had before t, the one that it was made for too.
// Later edits overwrite their memory, so nothing may read them again. t and later tables stay as they are.
func (e *Editor) ReleaseBefore(t *Table) {
	e.slots.release(t.edition)
	e.nodes.release(t.edition)
}

// Apply makes n edits to the draft; those of one address take effect in order. It calls refused
// with each that cannot be made, and if that returns an error, returns it and changes nothing.
func (e *Editor) Apply(n int, edit func(i int) Edit, refused func(i int, why error) error) error {
	order := make([]uint64, n)
	for i := range order {
		ip := edit(i).IPv4
		order[i] = uint64(binary.BigEndian.Uint32(ip[:]))<<32 | uint64(i)
	}
	slices.Sort(order)

	// The first pass only finds faults and sizes, so that the second cannot fail halfway.
	size := 0
	spare := 2*max(n+len(e.slots.items), 1<<20) - len(e.slots.items)
	err := e.revise().each(order, edit, refused, func(_ uint32, group []claim) {
		slots, _ := slotsFor(group, new(spare))
		size += slots
	})
	if err != nil || size == 0 { // even an address that is left empty counts one
		return err
	}
	if n > 1 {
		e.slots.reserve(min(size, spare+n))
	}
	r := e.revise()
	fresh := map[uint32]bool{}
	_ = r.each(order, edit, func(int, error) error { return nil }, func(ip uint32, group []claim) {
		e.place(r, ip, group, &spare, fresh)
	})
	if len(r.paths) > len(e.draft.paths) {
		r.endpoints = newPrefixTable(r.relayEnds)
		r.paths = slices.Clone(r.paths)
		r.markCrowded(nil)
	}
	e.draft = r.Table
	return nil
}

// A revision is a builder on a copy of the draft.
type revision struct {
	builder
	group []claim
}

func (e *Editor) revise() *revision {
	t := *e.draft
	t.edition++
	t.paths = slices.Clip(t.paths)
	t.relayEnds = slices.Clip(t.relayEnds)
	t.bound = slices.Clone(t.bound)
	t.byIPv6 = &bindingIndex{}
	return &revision{builder: builder{Table: &t, input: t.domains}}
}

// each calls changed with the new claims to each address that the edits change.
func (r *revision) each(
	order []uint64,
	edit func(int) Edit,
	refused func(int, error) error,
	changed func(uint32, []claim),
) error {
	for len(order) > 0 {
		ip := uint32(order[0] >> 32)
		differs := false
		r.read(ip)
		for ; len(order) > 0 && uint32(order[0]>>32) == ip; order = order[1:] {
			i := int(uint32(order[0]))
			did, why := r.edit(ip, edit(i))
			differs = differs || did
			if why == nil {
				continue
			}
			if err := refused(i, why); err != nil {
				return err
			}
		}
		if differs {
			changed(ip, r.group)
		}
	}
	return nil
}

// read sets the group to the claims to an address itself, in the order of their ports.
func (r *revision) read(ip uint32) {
	r.group = r.group[:0]
	if l := r.trie.lookup(ip); l != r.inherited(ip) {
		for s := range r.holders(l) {
			r.group = append(r.group, claim{slot: *s, ip: ip, length: 32, offset: uint8(r.portsOf(s).Offset)})
		}
	}
}

func (r *revision) edit(ip uint32, e Edit) (changed bool, err error) {
	d := &r.domains[e.Domain]
	if !d.Mode.HasBindings() {
		return false, fmt.Errorf("domain %q is %s, which has rules and no bindings; name a 4over6 or lw4o6 domain",
			d.Name, d.Mode)
	}
	c := claim{slot: slot{psid: e.PSID, psidLength: e.PSIDLength}, ip: ip, length: 32}
	if !e.Remove {
		if c, err = r.bindingClaim(e.Domain, &e.Binding, edited); err != nil {
			return false, err
		}
	}
	at, found := slices.BinarySearchFunc(r.group, c.key(), func(c claim, key uint64) int {
		return cmp.Compare(c.key(), key)
	})
	switch {
	case e.Remove && (!found || r.group[at].sources&edited == 0):
		return false, nil
	case e.Remove:
		r.group[at].sources &^= edited
		if r.group[at].sources == 0 {
			r.bound[r.paths[r.group[at].path].Domain].count--
			r.group = slices.Delete(r.group, at, at+1)
		}
		return true, nil
	case found && r.group[at].base == c.base && r.group[at].path == c.path && r.group[at].rule == none:
		changed = r.group[at].sources&edited == 0
		r.group[at].sources |= edited
		return changed, nil
	}
	if err := r.checkFree(&c, at); err != nil {
		return false, err
	}
	r.bound[e.Domain].count++
	r.group = slices.Insert(r.group, at, c)
	return true, nil
}

// checkFree checks that nobody holds the ports of c, which would be at this place in the group.
func (r *revision) checkFree(c *claim, at int) error {
	ip := ipv4(c.ip).IP()
	under := r.inherited(c.ip)
	switch s := &r.slots[under.first()]; {
	case under == reservedSlot:
		return fmt.Errorf("%s is the relay's own address; use another", ip)
	case under != 0 && (s.rule != none || under.mask() != 0 || r.paths[s.path].Domain != r.paths[c.path].Domain):
		return fmt.Errorf("%s belongs to domain %q; use an address outside its rules and pools",
			ip, r.domains[r.paths[s.path].Domain].Name)
	}
	for _, other := range r.group[max(at-1, 0):min(at+1, len(r.group))] {
		shorter := min(c.psidLength, other.psidLength)
		if c.offset == other.offset && c.psid>>(c.psidLength-shorter) != other.psid>>(other.psidLength-shorter) {
			continue
		}
		what := ip.String()
		if c.psidLength > 0 {
			what = fmt.Sprintf("psid %d/%d of %s", c.psid, c.psidLength, ip)
		}
		holder := fmt.Sprintf("%s in domain %q", other.base.IP(), r.domains[r.paths[other.path].Domain].Name)
		if other.psidLength > 0 {
			holder += fmt.Sprintf(", as psid %d/%d at offset %d", other.psid, other.psidLength, other.offset)
		}
		return fmt.Errorf("%s overlaps the ports held by %s; remove that first, or choose other ports", what, holder)
	}
	return nil
}

// place gives an address new slots, and a path to them through nodes that are fresh.
func (e *Editor) place(r *revision, ip uint32, group []claim, spare *int, fresh map[uint32]bool) {
	l := r.inherited(ip)
	if old := r.trie.lookup(ip); old != l {
		e.slots.replace(old.first(), old.size())
	}
	if len(group) > 0 {
		size, direct := slotsFor(group, spare)
		slots := e.slots.take(size)
		l = fill(slots, int(e.slots.last()), group, direct)
	}
	own := func(link leaf) uint32 {
		if link >= branch && fresh[link.first()] {
			return link.first()
		}
		node := e.nodes.take(fanout)
		for i := range node {
			node[i] = link
			if link >= branch {
				node[i] = e.nodes.items[link.first()+uint32(i)]
			}
		}
		if link > branch { // the first node stays, for every unused octet
			e.nodes.replace(link.first(), fanout)
		}
		fresh[e.nodes.last()] = true
		return e.nodes.last()
	}
	node := own(branch | leaf(r.trie.top[ip>>24]))
	r.trie.top[ip>>24] = node
	for shift := 16; shift > 0; shift -= 8 {
		at := node + ip>>shift&255
		node = own(e.nodes.items[at])
		e.nodes.items[at] = branch | leaf(node)
	}
	e.nodes.items[node+ip&255] = l
	r.slots = e.slots.items
	r.trie.nodes = e.nodes.items

	if !r.prefilter.catches(ip) {
		r.prefilter = new(*r.prefilter)
		r.prefilter.add4(ip, 32)
	}
}

// inherited returns the leaf that an address has when nothing claims it by itself.
func (t *Table) inherited(ip uint32) leaf {
	if i := t.covers.lookup(ipv4(ip)); i != none {
		return t.coverLeaves[i]
	}
	return 0
}

// cover notes a leaf for inherited. Of two for one prefix, the first counts.
func (b *builder) cover(p netip.Prefix, l leaf) {
	b.coverPrefixes = append(b.coverPrefixes, p)
	b.coverLeaves = append(b.coverLeaves, l)
}

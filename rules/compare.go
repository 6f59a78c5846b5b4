package rules

import (
	"cmp"
	"iter"
	"math/bits"
	"net/netip"
	"slices"
)

// This file counts whom a new table would cut off or renumber, by ranges.
//
// A rule's subscribers are numbered by their EA bits, so a run of leading bits is a block of them. In a block that
// has no prefix of either table strictly inside it, on either side of the relay, all share one fate, since each mode
// only copies bits. So one of them stands for all, and any other block is cut in half.

// A Harm is the subscribers of one rule, or of a domain's bindings, who are hit.
type Harm struct {
	Domain       int // index into the old table's Domains
	Rule         int // from 1; 0 for bindings
	Lose, Change uint64
	Examples     []netip.Prefix // of the first few, on the access network
}

// maxCount stands for that many subscribers or more. A rule with IPv6 on both sides can have room for more.
const maxCount = 1 << 62

type fate int

const (
	kept fate = iota
	renumbered
	cutOff
)

func (h *Harm) add(f fate, count uint64, example netip.Prefix) {
	const examples = 3
	switch f {
	case kept:
		return
	case renumbered:
		h.Change = min(h.Change+count, maxCount)
	case cutOff:
		h.Lose = min(h.Lose+count, maxCount)
	}
	if len(h.Examples) < examples {
		h.Examples = append(h.Examples, example)
	}
}

// A Difference is what a new table would do to the subscribers of an old one.
type Difference struct {
	// Harms are those done by rules, pools and the domains' settings. They count every prefix that a rule has room
	// for, since a relay does not know which are in use.
	Harms []Harm
	// Unlisted are the bindings of the old config that the new one lacks, and Listed are those that only it has.
	Unlisted, Listed []Bound
}

// Compare returns the difference between two tables.
func Compare(before, after *Table) (d Difference) {
	c := comparison{before: before, after: after}
	c.findEdges()
	for i := range before.rules {
		if r := &before.rules[i]; r.rule > 0 {
			h := Harm{Domain: r.domain, Rule: r.rule}
			c.countBlock(&h, int32(i), block{AddrFrom(r.outer.Addr()), end(r.outer)})
			d.addHarm(h)
		}
	}
	d.compareBindings(before, after)
	return d
}

func (d *Difference) addHarm(h Harm) {
	if h.Lose+h.Change > 0 {
		d.Harms = append(d.Harms, h)
	}
}

// A block is the addresses that start as first does, up to a bit.
type block struct {
	first Addr
	end   int
}

func blockOf(p netip.Prefix) block { return block{AddrFrom(p.Addr()), end(p)} }

func (b block) compare(other block) int {
	return cmp.Or(b.first.compare(other.first), cmp.Compare(b.end, other.end))
}

func (b block) halves() [2]block {
	return [2]block{{b.first, b.end + 1}, {b.first.or(placed(1, b.end+1)), b.end + 1}}
}

// edges are the blocks at which a table's answer may change, in order.
type edges []block

// divide reports whether any lies strictly inside a block.
func (all edges) divide(b block) bool {
	at, _ := slices.BinarySearchFunc(all, block{b.first, b.end + 1}, block.compare)
	return at < len(all) && all[at].first.and(span(0, b.end)) == b.first
}

// any reports whether a test holds for some address of a block. It tries one from each piece that no edge divides.
func (all edges) any(b block, test func(Addr) bool) bool {
	if !all.divide(b) {
		return test(b.first)
	}
	halves := b.halves()
	return all.any(halves[0], test) || all.any(halves[1], test)
}

type comparison struct {
	before, after *Table
	inner, outer  edges // of both tables
}

func (c *comparison) findEdges() {
	add := func(prefixes ...netip.Prefix) {
		for _, p := range prefixes {
			c.inner = append(c.inner, blockOf(p))
		}
	}
	add(unforwardable4...)
	for _, t := range []*Table{c.before, c.after} {
		for i := range t.rules {
			add(t.rules[i].inner)
			c.outer = append(c.outer, blockOf(t.rules[i].outer))
		}
		for i := range t.domains {
			add(t.domains[i].IPv4Pools...)
		}
		for _, a := range t.own {
			add(single(a))
		}
		for ref := range t.bindingsFrom(0) {
			if b := (block{ipv4(ref.ip), 128}); b != c.inner[len(c.inner)-1] {
				c.inner = append(c.inner, b)
			}
		}
	}
	for _, all := range []*edges{&c.inner, &c.outer} {
		slices.SortFunc(*all, block.compare)
		*all = slices.Compact(*all)
	}
}

// rulesAt visits the rules that have the longest outer prefix around a block.
func (t *Table) rulesAt(b block) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		longest := 0
		for i := t.outers.lookup(b.first); i != none; i = t.outers.wider[i] {
			r := &t.rules[i]
			if r.rule == 0 || end(r.outer) > b.end {
				continue
			}
			if end(r.outer) < longest || !yield(i) {
				return
			}
			longest = end(r.outer)
		}
	}
}

// innerBlock returns the inner addresses that a rule gives the subscribers of an outer block.
func (t *Table) innerBlock(i int32, outer block) block {
	return blockOf(t.subscriberAt(&t.rules[i], outer.first, outer.end).Inner)
}

// isUniform reports whether the subscribers of an old rule in a block share one fate.
func (c *comparison) isUniform(old int32, b block) bool {
	if c.outer.divide(b) || c.inner.divide(c.before.innerBlock(old, b)) {
		return false
	}
	for i := range c.after.rulesAt(b) {
		if c.inner.divide(c.after.innerBlock(i, b)) {
			return false
		}
	}
	return true
}

// countBlock adds the subscribers of an old rule in a block to its harm.
func (c *comparison) countBlock(h *Harm, old int32, b block) {
	r := &c.before.rules[old]
	if b.end < r.eaEnd() && !c.isUniform(old, b) {
		for _, half := range b.halves() {
			c.countBlock(h, old, half)
		}
		return
	}

	// In dIVI-pd some PSIDs have no ports, so each PSID needs a subscriber of its own to stand for it.
	varied := r.unevenBits()
	for i := range c.after.rulesAt(b) {
		if both := varied | c.after.rules[i].unevenBits(); bits.OnesCount64(both) <= 16 {
			varied = both
		}
	}
	varied &= span(b.end, r.eaEnd()).Hi
	each := uint64(1) << min(r.eaEnd()-b.end-bits.OnesCount64(varied), 62)
	for psid := varied; ; psid = (psid - 1) & varied {
		home := block{b.first.or(Addr{Hi: varied &^ psid}), r.eaEnd()}
		if f := c.fateOf(old, home); f != kept {
			h.add(f, each, prefixTo(home.first, home.end))
		}
		if psid == 0 {
			return
		}
	}
}

// unevenBits returns the bits of the PSID in the top half of an outer address, if some PSIDs have no ports.
func (r *rule) unevenBits() uint64 {
	last := r.ports
	last.PSID = 1<<last.Length - 1
	_, firstHas := r.ports.first()
	if _, lastHas := last.first(); r.fixedPSID || firstHas && lastHas {
		return 0
	}
	return span(r.eaEnd()-r.ports.Length, r.eaEnd()).Hi
}

// A share is what one rule of a table gives a home.
type share struct {
	Subscriber
	table *Table
	rule  int32
	port  int // its lowest
}

func (t *Table) shareOf(i int32, home block) (s share, isAny bool) {
	r := &t.rules[i]
	s = share{Subscriber: t.subscriberAt(r, home.first, home.end), table: t, rule: i}
	s.port, isAny = s.Ports.first()
	return s, isAny && (r.anyLength || r.eaEnd() <= home.end)
}

// gets reports whether the home gets the packets for one of its addresses, which a longer prefix may take.
func (s *share) gets(a Addr) bool {
	m := s.table.Find(a, s.port)
	return m.Miss == Found && m.rule == s.rule
}

// isLike reports whether a home router that has the one share's settings would work with the other.
func (s *share) isLike(other *share) bool {
	was := &s.table.paths[s.table.rules[s.rule].path]
	is := &other.table.paths[other.table.rules[other.rule].path]
	sameAddresses := s.Inner == other.Inner && s.Outer == other.Outer && s.OuterAddress == other.OuterAddress
	return sameAddresses && s.Ports == other.Ports && was.Relay == is.Relay && was.DMR == is.DMR
}

// fateOf returns what becomes of one home of an old rule. One that had nothing keeps that.
func (c *comparison) fateOf(old int32, home block) fate {
	isItsRule := false
	for i := range c.before.rulesAt(home) {
		isItsRule = isItsRule || i == old
	}
	was, had := c.before.shareOf(old, home)
	if !isItsRule || !had || !c.inner.any(blockOf(was.Inner), was.gets) {
		return kept
	}
	outcome := cutOff
	for i := range c.after.rulesAt(home) {
		is, has := c.after.shareOf(i, home)
		loses := func(a Addr) bool { return was.gets(a) && !is.gets(a) }
		switch {
		case !has:
		case was.isLike(&is) && !c.inner.any(blockOf(was.Inner), loses):
			return kept
		case c.inner.any(blockOf(is.Inner), is.gets):
			outcome = renumbered
		}
	}
	return outcome
}

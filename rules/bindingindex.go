package rules

import (
	"cmp"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
	"sync"
)

// A Bound is a binding in a table.
type Bound struct {
	Binding
	Domain int // index into Domains
}

// Bindings visits the bindings in the order of their addresses and ports, from an address on.
func (t *Table) Bindings(from netip.Addr) iter.Seq[Bound] {
	return func(yield func(Bound) bool) {
		for ref := range t.bindingsFrom(uint32(AddrFrom(from).Lo)) {
			s := &t.slots[ref.slot]
			path := &t.paths[s.path]
			b := Bound{Domain: path.Domain}
			b.IPv6, b.PSID, b.PSIDLength = s.base.IP().As16(), s.psid, s.psidLength
			if br := path.Relay.IP(); br != t.domains[path.Domain].BRAddress {
				b.BRAddress = br.As16()
			}
			if binary.BigEndian.PutUint32(b.IPv4[:], ref.ip); !yield(b) {
				return
			}
		}
	}
}

// BindingsOf returns the bindings of one address.
func (t *Table) BindingsOf(ip netip.Addr) (all []Bound) {
	if l := t.trie.lookup(uint32(AddrFrom(ip).Lo)); l == t.inherited(uint32(AddrFrom(ip).Lo)) {
		return nil // which spares a search for the next address that has any
	}
	for b := range t.Bindings(ip) {
		if b.IPv4 != ip.As4() {
			break
		}
		all = append(all, b)
	}
	return all
}

// BindingCount returns how many bindings a domain has.
func (t *Table) BindingCount(domain int) int { return t.bound[domain].count }

type bindingRef struct{ ip, slot uint32 }

// holders visits each slot of a leaf that somebody holds, once.
func (t *Table) holders(l leaf) iter.Seq2[*slot, uint32] {
	return func(yield func(*slot, uint32) bool) {
		for at := l.first(); at <= l.first()+uint32(l.mask()); at++ {
			s := &t.slots[at]
			if repeated := at > l.first() && *s == t.slots[at-1]; s.shape != 0 && !repeated && !yield(s, at) {
				return
			}
		}
	}
}

func (t *Table) bindingsFrom(start uint32) iter.Seq[bindingRef] {
	return func(yield func(bindingRef) bool) {
		for ip, l := range t.trie.addresses(start) {
			for s, at := range t.holders(l) {
				if s.rule == none && !yield(bindingRef{ip, at}) {
					return
				}
			}
		}
	}
}

// A bindingIndex finds bindings by IPv6 address. Packets never need that, so it is built on first
// use. An edited table has none: it would not live long enough to repay the sorting.
type bindingIndex struct {
	once sync.Once
	refs []bindingRef
}

func (t *Table) bindingsIn(p netip.Prefix) (found []Subscriber) {
	refs := t.bindingsFrom(0)
	if index := t.byIPv6; index != nil {
		order := func(ref bindingRef, a Addr) int {
			base := t.slots[ref.slot].base
			return cmp.Or(cmp.Compare(base.Hi, a.Hi), cmp.Compare(base.Lo, a.Lo))
		}
		index.once.Do(func() {
			index.refs = slices.SortedFunc(refs, func(a, b bindingRef) int {
				return cmp.Or(order(a, t.slots[b.slot].base), cmp.Compare(a.slot, b.slot))
			})
		})
		at, _ := slices.BinarySearchFunc(index.refs, AddrFrom(p.Masked().Addr()), order)
		refs = slices.Values(index.refs[at:])
	}
	within := cover{AddrFrom(p.Masked().Addr()), span(0, end(p))}
	for ref := range refs {
		if s := &t.slots[ref.slot]; within.holds(s.base) {
			found = append(found, t.bindingSubscriber(ref.ip, s))
		} else if t.byIPv6 != nil {
			break
		}
	}
	return found
}

// portsOf returns the ports of a binding, or of a rule for one address.
func (t *Table) portsOf(s *slot) PortSet {
	if s.rule != none {
		return t.rules[s.rule].ports
	}
	return mapPorts(t.domains[t.paths[s.path].Domain].PSIDOffset, int(s.psidLength), int(s.psid))
}

func (t *Table) bindingSubscriber(ip uint32, s *slot) Subscriber {
	d, inner, outer := &t.domains[t.paths[s.path].Domain], ipv4(ip).IP(), s.base.IP()
	return Subscriber{
		Domain: d.Name, Mode: d.Mode, Ports: t.portsOf(s),
		Inner: single(inner), InnerAddress: inner,
		Outer: single(outer), OuterAddress: outer,
	}
}

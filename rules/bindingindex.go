package rules

import (
	"cmp"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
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
			if !yield(t.boundAt(ref)) {
				return
			}
		}
	}
}

func (t *Table) boundAt(ref bindingRef) Bound {
	s := &t.slots[ref.slot]
	path := &t.paths[s.path]
	b := Bound{Domain: path.Domain}
	b.IPv6 = s.base.IP().As16()
	b.PSID = s.psid
	b.PSIDLength = s.psidLength
	if br := path.Relay.IP(); br != t.domains[path.Domain].BRAddress {
		b.BRAddress = br.As16()
	}
	binary.BigEndian.PutUint32(b.IPv4[:], ref.ip)
	return b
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

// A bindingIndex finds bindings by IPv6 address. Packets never need that, so it is sorted only once the table
// has been searched a few times. Most edited tables do not live long enough to repay the sorting.
type bindingIndex struct {
	searches atomic.Int64
	once     sync.Once
	refs     []bindingRef
}

// searchesBeforeSorting is about how many searches of all bindings cost as much as sorting them.
const searchesBeforeSorting = 16

// BindingsIn returns the bindings whose IPv6 addresses are in p, in the order of those.
func (t *Table) BindingsIn(p netip.Prefix) iter.Seq[Subscriber] {
	within := cover{AddrFrom(p.Masked().Addr()), span(0, end(p))}
	var refs []bindingRef
	if t.byIPv6.searches.Add(1) > searchesBeforeSorting {
		refs = t.sortedFrom(within.prefix)
	} else {
		for ref := range t.bindingsFrom(0) {
			if within.holds(t.slots[ref.slot].base) {
				refs = append(refs, ref)
			}
		}
		slices.SortFunc(refs, t.compareIPv6)
	}
	return func(yield func(Subscriber) bool) {
		for _, ref := range refs {
			s := &t.slots[ref.slot]
			if !within.holds(s.base) || !yield(t.bindingSubscriber(ref.ip, s)) {
				return
			}
		}
	}
}

// sortedFrom returns the bindings in the order of their IPv6 addresses, from an address on.
func (t *Table) sortedFrom(first Addr) []bindingRef {
	index := t.byIPv6
	index.once.Do(func() { index.refs = slices.SortedFunc(t.bindingsFrom(0), t.compareIPv6) })
	at, _ := slices.BinarySearchFunc(index.refs, first, func(ref bindingRef, a Addr) int {
		return t.slots[ref.slot].base.compare(a)
	})
	return index.refs[at:]
}

// compareIPv6 orders bindings by their IPv6 addresses, and those of one address by their IPv4 addresses and ports.
func (t *Table) compareIPv6(a, b bindingRef) int {
	return cmp.Or(t.slots[a.slot].base.compare(t.slots[b.slot].base), cmp.Compare(a.ip, b.ip),
		cmp.Compare(a.slot, b.slot))
}

// portsOf returns the ports of a binding, or of a rule for one address.
func (t *Table) portsOf(s *slot) PortSet {
	if s.rule != none {
		return t.rules[s.rule].ports
	}
	return t.domains[t.paths[s.path].Domain].PortsOf(&Binding{PSID: s.psid, PSIDLength: s.psidLength})
}

// PortsOf returns the ports of one of the domain's bindings.
func (d *Domain) PortsOf(b *Binding) PortSet {
	return mapPorts(d.PSIDOffset, int(b.PSIDLength), int(b.PSID))
}

func (t *Table) bindingSubscriber(ip uint32, s *slot) Subscriber {
	return t.domains[t.paths[s.path].Domain].subscriber(ipv4(ip).IP(), t.portsOf(s), s.base.IP())
}

// SubscriberOf returns the holder of one of the domain's bindings.
func (d *Domain) SubscriberOf(b *Binding) Subscriber {
	return d.subscriber(netip.AddrFrom4(b.IPv4), d.PortsOf(b), netip.AddrFrom16(b.IPv6))
}

func (d *Domain) subscriber(inner netip.Addr, ports PortSet, outer netip.Addr) Subscriber {
	return Subscriber{
		Domain: d.Name, Mode: d.Mode, Ports: ports,
		Inner: single(inner), InnerAddress: inner,
		Outer: single(outer), OuterAddress: outer,
	}
}

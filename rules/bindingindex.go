package rules

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
)

// A bindingIndex finds bindings by IPv6 address. Packets never need that, so it is built on first use.
type bindingIndex struct {
	addresses []uint32 // every IPv4 address with a binding, in order
	once      sync.Once
	byIPv6    []bindingRef
}

type bindingRef struct{ ip, slot uint32 }

// eachBinding visits the bindings in the order of their IPv4 addresses and ports.
func (t *Table) eachBinding(yield func(bindingRef) bool) {
	for _, ip := range t.bindings.addresses {
		l := t.trie.lookup(ip)
		for at := l.first(); at <= l.first()+uint32(l.mask()); at++ {
			s := t.slots[at]
			repeated := at > l.first() && s == t.slots[at-1]
			if s.shape != 0 && s.rule == none && !repeated && !yield(bindingRef{ip, at}) {
				return
			}
		}
	}
}

func (t *Table) bindingsIn(p netip.Prefix) (found []Subscriber) {
	order := func(ref bindingRef, a Addr) int {
		base := t.slots[ref.slot].base
		return cmp.Or(cmp.Compare(base.Hi, a.Hi), cmp.Compare(base.Lo, a.Lo))
	}
	index := &t.bindings
	index.once.Do(func() {
		index.byIPv6 = slices.SortedFunc(t.eachBinding, func(a, b bindingRef) int {
			return cmp.Or(order(a, t.slots[b.slot].base), cmp.Compare(a.slot, b.slot))
		})
	})
	at, _ := slices.BinarySearchFunc(index.byIPv6, AddrFrom(p.Masked().Addr()), order)
	for _, ref := range index.byIPv6[at:] {
		s := &t.slots[ref.slot]
		if !p.Contains(s.base.IP()) {
			break
		}
		found = append(found, t.bindingSubscriber(ref.ip, s))
	}
	return found
}

func (t *Table) bindingSubscriber(ip uint32, s *slot) Subscriber {
	d, inner, outer := &t.domains[t.paths[s.path].Domain], ipv4(ip).IP(), s.base.IP()
	return Subscriber{
		Domain: d.Name, Mode: d.Mode,
		Inner: single(inner), InnerAddress: inner,
		Outer: single(outer), OuterAddress: outer,
		Ports: mapPorts(d.PSIDOffset, int(s.psidLength), int(s.psid)),
	}
}

package service

import (
	"net/netip"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// List visits the bindings within a prefix, in order, with those of the cluster that this relay cannot use.
// It reads them a page at a time, so that a slow
// reader holds up no change.
func (t *Table) List(within netip.Prefix, visit func(*bindings.Record) error) error {
	for from := within.Addr(); within.Contains(from); {
		page, next, err := t.page(from, within)
		if err != nil {
			return err
		}
		from = next
		for i := range page {
			if err := visit(&page[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

// A page is whole addresses' bindings.
type page struct {
	within  netip.Prefix
	records []bindings.Record
	next    netip.Addr // the first address that it lacks
}

// add reports whether there is room for more.
func (p *page) add(r *bindings.Record) bool {
	const size = 1024
	ip := netip.AddrFrom4(r.IPv4)
	isFull := len(p.records) >= size && r.IPv4 != p.records[len(p.records)-1].IPv4
	if isFull || !p.within.Contains(ip) || p.next.IsValid() && !ip.Less(p.next) {
		if !p.next.IsValid() || ip.Less(p.next) {
			p.next = ip
		}
		return false
	}
	p.records = append(p.records, *r)
	return true
}

// page returns whole addresses' bindings, and the address to go on from.
func (t *Table) page(from netip.Addr, within netip.Prefix) (all []bindings.Record, next netip.Addr, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	table := t.editor.Draft()
	used := page{within: within}
	for b := range table.Bindings(from) {
		if !used.add(new(bindings.OfConfig(table, &b))) {
			break
		}
	}
	stored := page{within: within, next: used.next}
	if err := t.store.Each(bindings.KeyOf(&rules.Binding{IPv4: from.As4()}), stored.add); err != nil {
		return nil, next, err
	}
	// What the table has and the store lacks is the config't.
	rest := stored.records
	all = make([]bindings.Record, 0, max(len(used.records), len(rest)))
	for _, r := range used.records {
		if stored.next.IsValid() && !netip.AddrFrom4(r.IPv4).Less(stored.next) {
			break
		}
		isStored := false
		for ; len(rest) > 0 && bindings.Compare(&rest[0].Binding, &r.Binding) <= 0; rest = rest[1:] {
			isStored = bindings.Compare(&rest[0].Binding, &r.Binding) == 0 && rest[0].IPv6 == r.IPv6
			all = append(all, rest[0])
		}
		if !isStored {
			all = append(all, r)
		}
	}
	return append(all, rest...), stored.next, nil
}

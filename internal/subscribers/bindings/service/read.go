package service

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// A listing is a reader's way through the bindings as they were when it began.
type listing struct {
	within netip.Prefix
	from   netip.Addr
	table  *rules.Table // once another config has been taken, the last table of the one that it began with

	saved   map[netip.Addr][]bindings.Record // what the addresses had that have changed since, and are yet to come
	waiting []netip.Addr                     // those addresses
	room    pageRoom
}

// List visits the bindings within a prefix as they are now, in order, with those of the cluster that this relay cannot
// use. It reads them a page at a time, so that a slow reader holds up no change.
func (t *Table) List(within netip.Prefix, visit func(*bindings.Record) error) error {
	l := &listing{within: within, from: within.Addr(), saved: map[netip.Addr][]bindings.Record{}}
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.listings, l)
	}()
	for isLast := false; !isLast; {
		var page []bindings.Record
		var err error
		if page, isLast, err = t.nextPage(l); err != nil {
			return err
		}
		for i := range page {
			if err := visit(&page[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

// Stored returns the record of a run-time binding, or nil if it is not there.
func (t *Table) Stored(b *rules.Binding) (*bindings.Record, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, err := t.store.Get(bindings.KeyOf(b))
	if r == nil || r.IPv6 != b.IPv6 {
		return nil, err
	}
	return r, nil
}

func (t *Table) nextPage(l *listing) (page []bindings.Record, isLast bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.listings[l] = true
	page, l.from, err = t.page(cmp.Or(l.table, t.editor.Draft()), l.from, l.within, &l.room)
	isLast = !l.within.Contains(l.from)
	if len(l.waiting) == 0 {
		return page, isLast, err
	}
	page = slices.DeleteFunc(page, func(r bindings.Record) bool {
		_, hasChanged := l.saved[netip.AddrFrom4(r.IPv4)]
		return hasChanged
	})
	slices.SortFunc(l.waiting, netip.Addr.Compare)
	for ; len(l.waiting) > 0 && (isLast || l.waiting[0].Less(l.from)); l.waiting = l.waiting[1:] {
		page = append(page, l.saved[l.waiting[0]]...)
		delete(l.saved, l.waiting[0])
	}
	slices.SortStableFunc(page, func(a, b bindings.Record) int { return bytes.Compare(a.IPv4[:], b.IPv4[:]) })
	return page, isLast, err
}

// saveForListings gives each listing what some changes are about to take from it. Hold mu.
func (t *Table) saveForListings(changes bindings.Changes, before *rules.Table) {
	for l := range t.listings {
		for i := range changes.Len {
			ip := netip.AddrFrom4(changes.At(i).IPv4)
			if _, isSaved := l.saved[ip]; isSaved || !l.from.IsValid() || ip.Less(l.from) || !l.within.Contains(ip) {
				continue
			}
			// A store that cannot be read fails the listing's next page too.
			l.saved[ip], _, _ = t.page(cmp.Or(l.table, before), ip, netip.PrefixFrom(ip, ip.BitLen()), &pageRoom{})
			l.waiting = append(l.waiting, ip)
		}
	}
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

// A pageRoom is the memory of one page, for the next.
type pageRoom struct{ used, stored, all []bindings.Record }

// page returns whole addresses' bindings, and the address to go on from. Hold mu.
func (t *Table) page(
	table *rules.Table, from netip.Addr, within netip.Prefix, room *pageRoom,
) (all []bindings.Record, next netip.Addr, err error) {
	used := page{within: within, records: room.used[:0]}
	for b := range table.Bindings(from) {
		if !used.add(new(bindings.OfConfig(table, &b))) {
			break
		}
	}
	stored := page{within: within, next: used.next, records: room.stored[:0]}
	if err := t.store.Each(bindings.KeyOf(&rules.Binding{IPv4: from.As4()}), stored.add); err != nil {
		return nil, next, err
	}
	// What the table has and the store lacks is the config's.
	rest := stored.records
	all = room.all[:0]
	for i := range used.records {
		r := &used.records[i]
		if stored.next.IsValid() && !netip.AddrFrom4(r.IPv4).Less(stored.next) {
			break
		}
		isStored := false
		for ; len(rest) > 0 && bindings.Compare(&rest[0].Binding, &r.Binding) <= 0; rest = rest[1:] {
			isStored = bindings.Compare(&rest[0].Binding, &r.Binding) == 0 && rest[0].IPv6 == r.IPv6
			all = append(all, rest[0])
		}
		if !isStored {
			all = append(all, *r)
		}
	}
	*room = pageRoom{used.records, stored.records, append(all, rest...)}
	return room.all, stored.next, nil
}

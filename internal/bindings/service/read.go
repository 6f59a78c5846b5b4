package service

import (
	"net/netip"

	"softwired/internal/bindings"
)

// List visits the bindings within a prefix, in order. It reads them a page at a time, so that a slow
// reader holds up no change.
func (s *Service) List(within netip.Prefix, visit func(*bindings.Record) error) error {
	var page []bindings.Record
	for from := within.Addr(); within.Contains(from); {
		var err error
		if page, from, err = s.page(page[:0], from, within); err != nil {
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

// page returns whole addresses' bindings, and the address to go on from.
func (s *Service) page(
	page []bindings.Record,
	from netip.Addr,
	within netip.Prefix,
) (_ []bindings.Record, next netip.Addr, err error) {
	const size = 1024
	s.mu.Lock()
	defer s.mu.Unlock()
	table := s.editor.Draft()
	for b := range table.Bindings(from) {
		ip := netip.AddrFrom4(b.IPv4)
		if !within.Contains(ip) || len(page) >= size && b.IPv4 != page[len(page)-1].IPv4 {
			next = ip
			break
		}
		page = append(page, bindings.Record{Binding: b.Binding, Domain: table.Domains()[b.Domain].Name})
	}
	if len(page) == 0 {
		return page, next, nil
	}
	at := 0
	err = s.store.Each(bindings.KeyOf(&page[0].Binding), func(r *bindings.Record) bool {
		for stored := bindings.KeyOf(&r.Binding); at < len(page); at++ {
			key := bindings.KeyOf(&page[at].Binding)
			if string(key[:]) > string(stored[:]) {
				return true
			}
			if key == stored && r.IPv6 == page[at].IPv6 {
				page[at] = *r
			}
		}
		return false
	})
	return page, next, err
}

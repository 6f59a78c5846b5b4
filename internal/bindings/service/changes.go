package service

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/bindings"
	"softwired/rules"
)

// domain checks that a domain takes bindings, and returns it.
func (d *draft) domain(name string) (*rules.Domain, error) {
	var names []string
	for i, domain := range d.editor.Draft().Domains() {
		if !domain.Mode.HasBindings() {
			continue
		} else if domain.Name == name {
			return &d.editor.Draft().Domains()[i], nil
		}
		names = append(names, domain.Name)
	}
	if len(names) == 0 {
		return nil, bindings.Refuse(bindings.ErrInvalid, "no domain takes bindings; add one of mode 4over6 or lw4o6 to the config")
	}
	return nil, bindings.Refuse(bindings.ErrInvalid, "there is no 4over6 or lw4o6 domain %.80q; use one of %s", name, strings.Trim(fmt.Sprintf("%q", names), "[]"))
}

// usual forgets a br_address that is the domain's own, so that one binding has one form.
func usual(d *rules.Domain, b rules.Binding) rules.Binding {
	if b.BRAddress == d.BRAddress.As16() {
		b.BRAddress = [16]byte{}
	}
	return b
}

func same(a, b *bindings.Record) bool {
	return a.Domain == b.Domain && a.IPv6 == b.IPv6 && a.BRAddress == b.BRAddress && a.PSID == b.PSID
}

// Add adds a binding, or renews its lease, and returns it as it is stored. One that an operator
// made never becomes a lease.
func (s *Service) Add(ctx context.Context, r bindings.Record) (stored bindings.Record, err error) {
	err = s.submit(ctx, 1, func(d *draft) (bindings.Changes, error) {
		domain, err := d.domain(r.Domain)
		if err != nil {
			return bindings.Changes{}, err
		}
		stored = r
		stored.Binding = usual(domain, r.Binding)
		old, err := d.get(bindings.KeyOf(&r.Binding))
		switch {
		case old == nil:
		case !same(old, &stored) && old.PSID == r.PSID: // the table would say so too, unless it has left that one out
			err = bindings.Refuse(bindings.ErrConflict, "%s is held by %s in domain %q; remove that first, or choose other ports", bindings.KeyOf(&r.Binding), netip.AddrFrom16(old.IPv6), old.Domain)
		case same(old, &stored) && old.Source != bindings.FromDHCP:
			stored = *old
			return bindings.Changes{}, nil
		}
		return bindings.These(bindings.Change{Record: stored}), err
	})
	return stored, err
}

// Remove removes a run-time binding, and returns it.
func (s *Service) Remove(ctx context.Context, domain string, b rules.Binding) (removed bindings.Record, err error) {
	key := bindings.KeyOf(&b)
	err = s.submit(ctx, 1, func(d *draft) (bindings.Changes, error) {
		old, err := d.get(key)
		switch {
		case err != nil:
			return bindings.Changes{}, err
		case old == nil || old.Domain != domain || old.PSID != b.PSID:
			return bindings.Changes{}, d.explainAbsence(domain, b)
		}
		removed = *old
		return bindings.These(bindings.Change{Record: *old, Removal: "removed by api"}), nil
	})
	return removed, err
}

func (d *draft) explainAbsence(domain string, b rules.Binding) error {
	if _, err := d.domain(domain); err != nil {
		return err
	}
	ip, others := netip.AddrFrom4(b.IPv4), 0
	for _, bound := range d.editor.Draft().BindingsOf(ip) {
		if bound.Domain != d.domains[domain] {
			continue
		}
		if others++; bound.PSID == b.PSID && bound.PSIDLength == b.PSIDLength {
			return bindings.Refuse(bindings.ErrConflict, "%s is bound in the config; remove it there, and reload", bindings.KeyOf(&b))
		}
	}
	if others > 0 {
		return bindings.Refuse(bindings.ErrNotFound, "%s has %d bindings in domain %q, but none with psid %d/%d; see binding list --ipv4 %[1]s, and give --psid and --psid-length", ip, others, domain, b.PSID, b.PSIDLength)
	}
	return bindings.Refuse(bindings.ErrNotFound, "%s has no binding in domain %q; see binding list", ip, domain)
}

// Import adds all the bindings or none, and returns how many were new. It reorders the list.
func (s *Service) Import(ctx context.Context, domain string, list []rules.Binding) (added int, err error) {
	slices.SortFunc(list, func(a, b rules.Binding) int {
		x, y := bindings.KeyOf(&a), bindings.KeyOf(&b)
		return cmp.Or(bytes.Compare(x[:], y[:]), cmp.Compare(a.Line, b.Line))
	})
	err = s.submit(ctx, 2, func(d *draft) (bindings.Changes, error) {
		into, err := d.domain(domain)
		if err != nil {
			return bindings.Changes{}, err
		}
		record := func(i int) bindings.Record {
			return bindings.Record{Binding: usual(into, list[i]), Domain: domain, Source: bindings.FromImport}
		}
		// The list and the store are in the same order, so one pass over both finds what is new.
		fresh, next := make([]int32, 0, len(list)), 0
		takeUpTo := func(old *bindings.Record) bool {
			for ; next < len(list); next++ {
				r, key := record(next), bindings.KeyOf(&list[next])
				order := -1
				if old != nil {
					oldKey := bindings.KeyOf(&old.Binding)
					order = bytes.Compare(key[:], oldKey[:])
				}
				if order > 0 {
					return true
				}
				repeated := next > 0 && key == bindings.KeyOf(&list[next-1]) && same(new(record(next-1)), &r)
				if !repeated && (order < 0 || !same(old, &r)) {
					fresh = append(fresh, int32(next))
				}
			}
			return false
		}
		err = d.store.Each(bindings.Key{}, takeUpTo)
		takeUpTo(nil)
		if added = len(fresh); err == nil && d.store.Len()+added > bindings.Most {
			err = bindings.Refuse(bindings.ErrInvalid, "that would make more than %d run-time bindings; spread them over more relays", bindings.Most)
		}
		return bindings.Changes{Len: added, At: func(i int) bindings.Change { return bindings.Change{Record: record(int(fresh[i]))} }}, err
	})
	return added, err
}

// Release ends the lease that an IPv6 address has of an IPv4 address, and reports whether it holds the address.
func (s *Service) Release(ctx context.Context, domain string, ipv4, ipv6 netip.Addr, why string) (holds bool, err error) {
	err = s.submit(ctx, 1, func(d *draft) (bindings.Changes, error) {
		for _, bound := range d.editor.Draft().BindingsOf(ipv4) {
			if bound.IPv6 != ipv6.As16() || bound.Domain != d.domains[domain] {
				continue
			}
			holds = true
			if r, err := d.get(bindings.KeyOf(&bound.Binding)); err != nil || r != nil && r.Source == bindings.FromDHCP {
				return bindings.These(bindings.Change{Record: *cmp.Or(r, &bindings.Record{}), Removal: why}), err
			}
		}
		return bindings.Changes{}, nil
	})
	return holds, err
}

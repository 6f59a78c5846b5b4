package service

import (
	"context"
	"fmt"
	"net/netip"
	"strings"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// domain checks that a domain takes bindings, and returns it.
func (d *draft) domain(name string) (*rules.Domain, error) {
	var names []string
	for i, domain := range d.editor.Draft().Domains() {
		if !domain.Mode.HasBindings() {
			continue
		}
		if domain.Name == name {
			return &d.editor.Draft().Domains()[i], nil
		}
		names = append(names, domain.Name)
	}
	if len(names) == 0 {
		return nil, api.Errorf(api.Invalid,
			"no domain takes bindings; add one of mode 4over6 or lw4o6 to the config")
	}
	return nil, api.Errorf(api.Invalid, "there is no 4over6 or lw4o6 domain %.80q; use one of %s",
		name, strings.Trim(fmt.Sprintf("%q", names), "[]"))
}

// normalize forgets a br_address that is the domain's own, so that one binding has one form.
func normalize(d *rules.Domain, b rules.Binding) rules.Binding {
	if b.BRAddress == d.BRAddress.As16() {
		b.BRAddress = [16]byte{}
	}
	return b
}

func same(a, b *bindings.Record) bool {
	return a.Domain == b.Domain && a.IPv6 == b.IPv6 && a.BRAddress == b.BRAddress && a.PSID == b.PSID
}

// renames reports whether r gives a binding that is there already a new customer.
func renames(old, r *bindings.Record) bool { return r.Customer != "" && r.Customer != old.Customer }

const newCustomer = "given a new customer"

// Add adds a binding, renews its lease, or gives it a new customer, and returns it as it is stored. One that an
// operator made never becomes a lease.
func (s *Service) Add(ctx context.Context, r bindings.Record) (stored bindings.Record, err error) {
	err = s.submit(ctx, 1, func(d *draft) (bindings.Changes, error) {
		stored = r
		return d.add(&stored)
	})
	return stored, err
}

// add plans the change that adds r, and makes r what will be stored.
func (d *draft) add(r *bindings.Record) (bindings.Changes, error) {
	domain, err := d.domain(r.Domain)
	if err != nil {
		return bindings.Changes{}, err
	}
	r.Binding = normalize(domain, r.Binding)
	old, err := d.get(bindings.KeyOf(&r.Binding))
	switch {
	case old == nil:
	case !same(old, r) && old.PSID == r.PSID: // the table would say so too, unless it has left that one out
		err = api.Errorf(api.Conflict,
			"%s is held by %s in domain %q; remove that first, or choose other ports",
			bindings.KeyOf(&r.Binding), netip.AddrFrom16(old.IPv6), old.Domain)
	case same(old, r) && renames(old, r):
		return bindings.These(bindings.Change{Record: *old, Removal: newCustomer}, bindings.Change{Record: *r}), nil
	case same(old, r) && old.Source != bindings.FromDHCP:
		*r = *old
		return bindings.Changes{}, nil
	case same(old, r):
		r.Customer = old.Customer
	}
	return bindings.These(bindings.Change{Record: *r}), err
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
	ip := netip.AddrFrom4(b.IPv4)
	others := 0
	for _, bound := range d.editor.Draft().BindingsOf(ip) {
		if bound.Domain != d.domains[domain] {
			continue
		}
		others++
		if bound.PSID == b.PSID && bound.PSIDLength == b.PSIDLength {
			return api.Errorf(api.Conflict, "%s is bound in the config; remove it there, and reload",
				bindings.KeyOf(&b))
		}
	}
	if others > 0 {
		return api.Errorf(api.NotFound, "%s has %d bindings in domain %q, but none with psid %d/%d; "+
			"see binding list --ipv4 %[1]s, and give --psid and --psid-length",
			ip, others, domain, b.PSID, b.PSIDLength)
	}
	return api.Errorf(api.NotFound, "%s has no binding in domain %q; see binding list", ip, domain)
}

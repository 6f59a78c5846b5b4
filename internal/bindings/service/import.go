package service

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"softwired/internal/bindings"
	"softwired/rules"
)

// Imported is the outcome of an import.
type Imported struct {
	Added      int
	Removed    int
	Expired    int // leases that had run out
	FromConfig int // rows of a backup that were the config's, and that this relay's config lacks
}

// Import adds all the bindings or none, and reorders the list. It leaves out leases that have run out, and the rows of
// a backup that came from a config: those are the config's to give and to take back.
func (s *Service) Import(ctx context.Context, m *bindings.Import) (outcome Imported, err error) {
	sortImport(m)
	size := max(len(m.List), runsAlone)
	if m.HasCustomers {
		size *= 2 // a row may remove a binding, to add it again with its new customer
	}
	err = s.submit(ctx, size, func(d *pendingStore) (changes bindings.Changes, err error) {
		changes, outcome, err = d.planImport(m)
		return changes, err
	})
	return outcome, err
}

func sortImport(m *bindings.Import) {
	slices.SortFunc(m.List, func(a, b rules.Binding) int {
		return cmp.Or(bindings.Compare(&a, &b), cmp.Compare(a.Line, b.Line))
	})
}

func overlap(r, old *bindings.Record) error {
	return conflict(r, fmt.Errorf("%s overlaps the ports held by %s in domain %q; "+
		"remove that first, or choose other ports", bindings.KeyOf(&r.Binding), netip.AddrFrom16(old.IPv6), old.Domain))
}

// checkCount returns an error if the store has no room for so many more.
func (d *pendingStore) checkCount(more int) error {
	if d.store.Len()+more <= bindings.MaxCount {
		return nil
	}
	return bindings.Refuse(bindings.ErrInvalid,
		"that would make more than %d run-time bindings; spread them over more relays", bindings.MaxCount)
}

// recordsOf returns a function that gives each of an import's records as it would be stored.
func (d *pendingStore) recordsOf(m *bindings.Import) (func(i int) bindings.Record, error) {
	m.MatchDomains(slices.Collect(maps.Keys(d.domains)))
	domains := map[string]*rules.Domain{}
	for _, name := range m.Domains() {
		var err error
		if domains[name], err = d.domain(name); err != nil && m.Needs(name) {
			return nil, err
		}
	}
	return func(i int) bindings.Record {
		r := m.Record(i)
		if domain := domains[r.Domain]; domain != nil {
			r.Binding = normalize(domain, r.Binding)
		}
		return r
	}, nil
}

func (d *pendingStore) planImport(m *bindings.Import) (_ bindings.Changes, outcome Imported, err error) {
	record, err := d.recordsOf(m)
	if err != nil {
		return bindings.Changes{}, outcome, err
	}
	// The list and the store are in the same order, so one pass over both finds what is new.
	fresh := make([]int32, 0, len(m.List))
	var renamed []bindings.Record
	next := 0
	repeats := func(r *bindings.Record) bool {
		return len(fresh) > 0 && isRepeat(new(record(int(fresh[len(fresh)-1]))), r)
	}
	now := d.clock.Earliest().Unix()
	takeUpTo := func(old *bindings.Record) bool {
		for ; next < len(m.List); next++ {
			r := record(next)
			key := bindings.KeyOf(&m.List[next])
			order := -1
			if old != nil {
				oldKey := bindings.KeyOf(&old.Binding)
				order = bytes.Compare(key[:], oldKey[:])
			}
			switch {
			case order > 0:
				return true
			case r.Source == bindings.FromConfig:
				if !d.has(&r) {
					outcome.FromConfig++
				}
			case r.Expires != 0 && r.Expires <= now:
				outcome.Expired++
			case next > 0 && key == bindings.KeyOf(&m.List[next-1]) && r.Customer != record(next-1).Customer:
				err = cmp.Or(err, twoCustomers(&r, m.List[next-1].Line))
			case next > 0 && key == bindings.KeyOf(&m.List[next-1]) && repeats(&r):
			case order == 0 && same(old, &r) && renames(old, &r):
				renamed = append(renamed, *old)
				fresh = append(fresh, int32(next))
			case order == 0 && same(old, &r):
			case order == 0 && err == nil: // the table would say so too, unless it has left that one out
				err = overlap(&r, old)
			default:
				fresh = append(fresh, int32(next))
			}
		}
		return false
	}
	for len(m.List) > next && err == nil {
		// It starts again after a long run of stored bindings, so that a small import costs little in a large store.
		from, steps := next, 0
		ended := true
		errRead := d.store.Each(bindings.KeyOf(&m.List[next]), func(old *bindings.Record) bool {
			more := takeUpTo(old)
			steps++
			if next != from {
				from, steps = next, 0
			}
			ended = !more || steps < 64
			return more && ended
		})
		err = cmp.Or(errRead, err)
		if ended {
			takeUpTo(nil)
		}
	}
	outcome.Added = len(fresh)
	err = cmp.Or(err, d.checkCount(len(fresh)-len(renamed)))
	return removeThenAdd(renamed, newCustomer, fresh, record), outcome, err
}

// isRepeat reports whether two rows are for one binding.
func isRepeat(a, b *bindings.Record) bool {
	return bindings.Compare(&a.Binding, &b.Binding) == 0 && same(a, b)
}

func twoCustomers(r *bindings.Record, otherLine int32) error {
	return conflict(r, fmt.Errorf("line %d gives %s to another customer; remove one of the two",
		otherLine, bindings.KeyOf(&r.Binding)))
}

// removeThenAdd returns the changes that remove some records, and then add some rows.
func removeThenAdd(
	removed []bindings.Record,
	why string,
	rows []int32,
	record func(row int) bindings.Record,
) bindings.Changes {
	return bindings.Changes{Len: len(removed) + len(rows), At: func(i int) bindings.Change {
		if i < len(removed) {
			return bindings.Change{Record: removed[i], Removal: why}
		}
		return bindings.Change{Record: record(int(rows[i-len(removed)]))}
	}}
}

// has reports whether the table has just this binding.
func (d *pendingStore) has(r *bindings.Record) bool {
	want := rules.Bound{Binding: r.Binding, Domain: d.domains[r.Domain]}
	want.Line = 0
	return slices.Contains(d.editor.Draft().BindingsOf(netip.AddrFrom4(r.IPv4)), want)
}

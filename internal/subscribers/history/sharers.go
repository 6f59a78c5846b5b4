package history

import (
	"cmp"
	"slices"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
)

// sharers returns all the bindings that a state's address had.
func (s *state) sharers() ([]bindings.Record, error) {
	inConfig, errConfig := s.allBindings(s.configLog(), s.eachInConfig)
	inStore, errStore := s.allBindings(s.store.Past, s.eachInStore)
	all := slices.DeleteFunc(append(inConfig, inStore...), func(r bindings.Record) bool {
		return s.domain(r.Domain) == nil
	})
	slices.SortFunc(all, func(a, b bindings.Record) int { return bindings.Compare(&a.Binding, &b.Binding) })
	return slices.CompactFunc(all, func(a, b bindings.Record) bool { return a.Binding == b.Binding }),
		cmp.Or(errConfig, errStore)
}

// allBindings goes back from the present. The first later change to a port set says what it was before.
func (s *state) allBindings(past log, present func(func(*bindings.Record) bool) error) ([]bindings.Record, error) {
	var all []bindings.Record
	var failure error
	changed := map[bindings.Key]bool{}
	err := past(s.ip.As4(), s.stamp+1, func(e *store.Event) bool {
		switch {
		case changed[e.Key]:
		case e.Earliest != 0 && e.Earliest < s.stamp:
			failure = unknown("the address's bindings changed while this relay was out of touch")
		case len(e.Removed) > 0:
			var r bindings.Record
			failure = store.Decode(&r, e.Key[:], e.Removed)
			all = append(all, r)
		}
		changed[e.Key] = true
		return failure == nil
	})
	errPresent := present(func(r *bindings.Record) bool {
		if !changed[bindings.KeyOf(&r.Binding)] {
			all = append(all, *r)
		}
		return true
	})
	return all, cmp.Or(err, failure, errPresent)
}

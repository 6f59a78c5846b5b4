package service

import (
	"hash/maphash"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"softwired/internal/subscribers/bindings"
)

// A customerIndex says which run-time bindings may have a name. It is made at the first search, and then only grows,
// until it is so far out of date that it is made again. It holds no pointers.
type customerIndex struct {
	seed    maphash.Seed
	entries []namedKey // nil until it is made
}

type namedKey struct {
	hash uint32
	key  bindings.Key
}

// hash is the same for names that differ only in the case of their letters.
func (x *customerIndex) hash(name string) uint32 {
	folded := make([]byte, 0, 256)
	for _, r := range name {
		folded = utf8.AppendRune(folded, unicode.ToLower(unicode.ToUpper(r)))
	}
	return uint32(maphash.Bytes(x.seed, folded))
}

func (x *customerIndex) add(r *bindings.Record) {
	if r.Customer != "" {
		x.entries = append(x.entries, namedKey{x.hash(r.Customer), bindings.KeyOf(&r.Binding)})
	}
}

// follow takes changes that have left the store with so many bindings.
func (x *customerIndex) follow(changes bindings.Changes, stored int) {
	for i := 0; i < changes.Len && x.entries != nil; i++ {
		if c := changes.At(i); c.Removal == "" {
			x.add(&c.Record)
		}
	}
	if len(x.entries) > 2*stored {
		x.entries = nil
	}
}

// Named returns the run-time bindings that have a customer's name, in whichever case of letters.
func (t *Table) Named(name string) (found []bindings.Record, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	x := &t.customers
	if !t.store.MayHaveCustomers() {
		return nil, nil
	}
	if x.entries == nil {
		*x = customerIndex{maphash.MakeSeed(), make([]namedKey, 0, t.store.Len())}
		err := t.store.Each(bindings.Key{}, func(r *bindings.Record) bool {
			x.add(r)
			return true
		})
		if err != nil {
			x.entries = nil
			return nil, err
		}
	}
	hash := x.hash(name)
	for _, e := range x.entries {
		if e.hash != hash {
			continue
		}
		r, err := t.store.Get(e.key)
		if err != nil {
			return nil, err
		}
		if r != nil && strings.EqualFold(r.Customer, name) && !slices.Contains(found, *r) {
			found = append(found, *r)
		}
	}
	return found, nil
}

package lookup

import (
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/rules"
)

// WithStored returns what answers queries from a config's table and the bindings that a relay has left in its
// state_dir. If those cannot be read, it does not say that nobody holds an address.
func WithStored(now Present, dir string) func(query string) ([]api.Holder, error) {
	var stored storedBindings
	var errStore error
	now.Table, errStore = AddStored(now.Table, dir, func(r *bindings.Record) { stored = append(stored, *r) })
	now.RunTime = stored
	return func(query string) ([]api.Holder, error) {
		holders, err := now.Query(query)
		text := strings.TrimSpace(query)
		if _, _, errQuery := Parse(text); err != nil && (errQuery == nil || IsName(text)) && errStore != nil {
			return nil, api.Errorf(api.Unknown,
				"unknown: the config gives that to nobody, and the run-time bindings cannot be read: %v", errStore)
		}
		return holders, err
	}
}

// storedBindings are in the order of their keys.
type storedBindings []bindings.Record

func (all storedBindings) Stored(b *rules.Binding) (*bindings.Record, error) {
	at, isThere := slices.BinarySearchFunc(all, b, func(r bindings.Record, b *rules.Binding) int {
		return bindings.Compare(&r.Binding, b)
	})
	if !isThere || all[at].IPv6 != b.IPv6 {
		return nil, nil
	}
	return &all[at], nil
}

func (all storedBindings) Named(customer string) (found []bindings.Record, _ error) {
	for i := range all {
		if strings.EqualFold(all[i].Customer, customer) {
			found = append(found, all[i])
		}
	}
	return found, nil
}

// AddStored returns a table with the stored bindings that fit it, and calls visit with each.
func AddStored(table *rules.Table, dir string, visit func(*bindings.Record)) (*rules.Table, error) {
	stored, err := store.OpenToRead(dir)
	if err != nil {
		return table, err
	}
	defer stored.Close()
	domains := map[string]int{}
	for i, d := range table.Domains() {
		domains[d.Name] = i
	}
	var edits []rules.Edit
	now := time.Now().Unix()
	err = stored.Each(bindings.Key{}, func(r *bindings.Record) bool {
		if domain, isKnown := domains[r.Domain]; isKnown && (r.Expires == 0 || r.Expires > now) {
			edits = append(edits, rules.Edit{Binding: r.Binding, Domain: domain})
			visit(r)
		}
		return true
	})
	editor := rules.NewEditor(table)
	_ = editor.Apply(len(edits), func(i int) rules.Edit { return edits[i] }, func(int, error) error { return nil })
	return editor.Commit(), err
}

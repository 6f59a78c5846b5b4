package lookup

import (
	"cmp"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/rules"
)

// WithStored returns what answers queries from a config's table and the bindings that a relay has left in its
// state_dir. If those cannot be read, it does not say that nobody holds an address.
func WithStored(table *rules.Table, dir string) func(query string) ([]api.Holder, error) {
	var customers *rules.Customers
	whole, errStore := addStored(table, dir, func(r *bindings.Record) {
		customers = customers.Add(&r.Binding, r.Customer)
	})
	return func(query string) ([]api.Holder, error) {
		holders, err := Query(whole, query)
		if _, _, errQuery := Parse(strings.TrimSpace(query)); err != nil && errQuery == nil && errStore != nil {
			return nil, api.Errorf(api.Unknown,
				"unknown: the config gives that to nobody, and the run-time bindings cannot be read: %v", errStore)
		}
		for i := range holders {
			if h := &holders[i]; rules.Mode(h.Mode).HasBindings() {
				h.Customer = cmp.Or(customers.Of(bindingOf(h)), h.Customer)
			}
		}
		return holders, err
	}
}

// addStored returns a table with the stored bindings that fit it, and calls visit with each.
func addStored(table *rules.Table, dir string, visit func(*bindings.Record)) (*rules.Table, error) {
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

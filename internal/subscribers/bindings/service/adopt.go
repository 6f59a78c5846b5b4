package service

import (
	"cmp"
	"fmt"
	"net/netip"

	"go.uber.org/zap"

	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// An editedTable is a config's table, to which the run-time bindings are added.
type editedTable struct {
	editor  *rules.Editor
	domains map[string]int        // the index of each, by name
	leftOut map[bindings.Key]bool // the stored bindings that it cannot take
}

func newEditedTable(table *rules.Table) editedTable {
	t := editedTable{editor: rules.NewEditor(table), domains: map[string]int{}, leftOut: map[bindings.Key]bool{}}
	for i, d := range table.Domains() {
		t.domains[d.Name] = i
	}
	return t
}

// A refusalHandler is told of a change that the table cannot take. If it returns an error, no change is made.
type refusalHandler func(r *bindings.Record, why error) error

// apply makes changes to the editor's draft.
func (t *editedTable) apply(changes bindings.Changes, refused refusalHandler) error {
	usable := make([]int32, 0, changes.Len)
	for i := range changes.Len {
		c := changes.At(i)
		if len(t.leftOut) > 0 && c.Removal != "" {
			delete(t.leftOut, bindings.KeyOf(&c.Binding))
		}
		if _, known := t.domains[c.Domain]; known {
			usable = append(usable, int32(i))
			continue
		}
		if c.Removal != "" {
			continue
		}
		why := fmt.Errorf("there is no domain %q; keep it in the config until its bindings are removed", c.Domain)
		if err := refused(new(c.Record), why); err != nil {
			return err
		}
	}
	edit := func(i int) rules.Edit {
		c := changes.At(int(usable[i]))
		return rules.Edit{Binding: c.Binding, Domain: t.domains[c.Domain], Remove: c.Removal != ""}
	}
	return t.editor.Apply(len(usable), edit, func(i int, why error) error {
		return refused(new(changes.At(int(usable[i])).Record), why)
	})
}

// An Adoption is a new config's table with the run-time bindings in it, ready to be put to use. It leaves out those
// that it cannot take. Bindings go on changing while it waits, and it follows them.
type Adoption struct {
	// Clash is about the first binding that is left out, and is in use now. Added has those that were made since
	// Prepare. Read both only within Inspect or Commit.
	Clash error
	Added []rules.Binding

	editedTable
	table         *Table
	recordHistory func()
}

// Prepare adds the stored bindings to a config's table. The adoption must be committed or aborted before the next
// is prepared.
func (t *Table) Prepare(table *rules.Table) (*Adoption, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	a := &Adoption{table: t, recordHistory: t.History.Prepare(table), editedTable: newEditedTable(table)}

	// The records go in parts, so that they need not all be in memory at once.
	const partSize = 1 << 16
	var part []bindings.Change
	addPart := func() {
		_ = a.apply(bindings.These(part...), a.leaveOut) // that never refuses
		part = part[:0]
		a.editor.Commit()
		a.editor.Release()
	}
	err := t.store.Each(bindings.Key{}, func(r *bindings.Record) bool {
		part = append(part, bindings.Change{Record: *r})
		if len(part) == partSize {
			addPart()
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	addPart()
	t.adoption = a
	return a, nil
}

func (a *Adoption) leaveOut(r *bindings.Record, why error) error {
	t := a.table
	key := bindings.KeyOf(&r.Binding)
	a.noteLeftOut(key)
	// At the start of a relay in a cluster, another may have stored what does not fit here.
	isClustersFirst := t.isClustered && t.editor == nil
	if a.Clash == nil && !t.leftOut[key] && !isClustersFirst {
		a.Clash = fmt.Errorf("the config clashes with the run-time binding of %s to %s in %s: %w",
			key, netip.AddrFrom16(r.IPv6), t.store.Path(), why)
	}
	return nil
}

// noteLeftOut reports whether that matters. With no domain at all, the relay is still waiting for its config.
func (t *editedTable) noteLeftOut(key bindings.Key) bool {
	if len(t.domains) > 0 {
		t.leftOut[key] = true
	}
	return len(t.domains) > 0
}

// leaveOut notes a binding of the cluster's that the table in use cannot take, and refuses nothing.
func (t *Table) leaveOut(r *bindings.Record, why error) error {
	if key := bindings.KeyOf(&r.Binding); t.noteLeftOut(key) {
		t.log.Error("a binding of the cluster is not in use here; make the relays' configs agree",
			zap.Stringer("binding", key), zap.Error(why))
	}
	return nil
}

// follow makes the changes that have just been made to the table in use. a may be nil. Hold Table.mu.
func (a *Adoption) follow(changes bindings.Changes) {
	if a == nil {
		return
	}
	_ = a.apply(changes, a.leaveOut)
	a.editor.Commit()
	for i := range changes.Len {
		if c := changes.At(i); c.Removal == "" {
			a.Added = append(a.Added, c.Binding)
		}
	}
}

// Inspect calls f with the table, while no binding changes. The table stays as it is until Commit.
func (a *Adoption) Inspect(f func(*rules.Table)) {
	a.table.mu.Lock()
	defer a.table.mu.Unlock()
	f(a.editor.Draft())
}

// Commit calls use with the table, and from then on changes that one. If use fails, the adoption is aborted.
func (a *Adoption) Commit(use func(*rules.Table) error) error {
	const mostLogged = 20
	t := a.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.adoption = nil
	if err := use(a.editor.Draft()); err != nil {
		return err
	}
	logged := 0
	for key := range a.leftOut {
		if !t.leftOut[key] && logged < mostLogged {
			logged++
			t.log.Error("a run-time binding does not fit the config, and is not in use", zap.Stringer("binding", key))
		}
	}
	for l := range t.listings {
		l.table = cmp.Or(l.table, t.editor.Draft())
	}
	t.editedTable = a.editedTable
	a.recordHistory()
	t.findFaults()
	return nil
}

// Abort gives the table up.
func (a *Adoption) Abort() {
	a.table.mu.Lock()
	defer a.table.mu.Unlock()
	a.table.adoption = nil
}

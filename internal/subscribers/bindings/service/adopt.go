package service

import (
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
	leftOut map[bindings.Key]bool // the cluster's bindings that it cannot take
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

// An Adoption is a new config's table with the run-time bindings in it, ready to be put to use.
// Bindings go on changing while it waits, and it follows them.
type Adoption struct {
	editedTable
	table         *Table
	recordHistory func()
	refused       refusalHandler
	clash         error // with a binding that was made after Prepare
}

// Prepare adds the stored bindings to a config's table. A clash is an error, unless the config must be taken
// whatever happens, or the binding is left out already. A relay that starts in a cluster leaves out what clashes too,
// since another relay may have stored it.
//
// The adoption must be committed or aborted before the next is prepared.
func (t *Table) Prepare(table *rules.Table, mustTake bool) (*Adoption, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	a := &Adoption{table: t, recordHistory: t.History.Prepare(table), editedTable: newEditedTable(table)}
	leaveOut := t.leaveOut(&a.editedTable)
	a.refused = func(r *bindings.Record, why error) error {
		if mustTake || t.isClustered && t.editor == nil || t.leftOut[bindings.KeyOf(&r.Binding)] {
			return leaveOut(r, why)
		}
		return t.refuseClash(r, why)
	}

	// The records go in parts, so that they need not all be in memory at once.
	const partSize = 1 << 16
	var part []bindings.Change
	var clash error
	addPart := func() bool {
		clash = a.apply(bindings.These(part...), a.refused)
		part = part[:0]
		a.editor.Commit()
		a.editor.Release()
		return clash == nil
	}
	err := t.store.Each(bindings.Key{}, func(r *bindings.Record) bool {
		part = append(part, bindings.Change{Record: *r})
		return len(part) < partSize || addPart()
	})
	if err != nil {
		return nil, err
	}
	if clash != nil || !addPart() {
		return nil, clash
	}
	t.adoption = a
	return a, nil
}

func (t *Table) refuseClash(r *bindings.Record, why error) error {
	return fmt.Errorf("the config clashes with the run-time binding of %s to %s in %s: %w",
		bindings.KeyOf(&r.Binding), netip.AddrFrom16(r.IPv6), t.store.Path(), why)
}

// leaveOut returns a handler that notes what a table cannot take, and refuses nothing.
func (t *Table) leaveOut(edited *editedTable) refusalHandler {
	return func(r *bindings.Record, why error) error {
		key := bindings.KeyOf(&r.Binding)
		// With no domain at all, the relay is still waiting for its config.
		if len(edited.domains) > 0 {
			edited.leftOut[key] = true
			t.log.Error("a binding of the cluster is not in use here; make the relays' configs agree",
				zap.Stringer("binding", key), zap.Error(why))
		}
		return nil
	}
}

// follow makes the changes that have just been made to the table in use. a may be nil. Hold Table.mu.
func (a *Adoption) follow(changes bindings.Changes) {
	if a != nil && a.clash == nil {
		a.clash = a.apply(changes, a.refused)
		a.editor.Commit()
	}
}

// Inspect calls f with the table, while no binding changes. The table stays as it is until Commit.
func (a *Adoption) Inspect(f func(*rules.Table)) {
	a.table.mu.Lock()
	defer a.table.mu.Unlock()
	f(a.editor.Draft())
}

// Commit calls use with the table, and from then on changes that one. If a binding now clashes with it,
// or use fails, the adoption is aborted.
func (a *Adoption) Commit(use func(*rules.Table) error) error {
	t := a.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.adoption = nil
	if a.clash != nil {
		return a.clash
	}
	if err := use(a.editor.Draft()); err != nil {
		return err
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

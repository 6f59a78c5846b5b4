package service

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/rules"
)

// A Judge is told what an import would do to its domain, and may refuse that.
type Judge func(*bindings.Churn) (api.Objections, error)

// Import adds all of a list or none, and reorders it. It changes only what differs. It leaves out leases that have run
// out, and the rows of a backup that came from a config: those are the config's to give and to take back.
func (s *Service) Import(
	ctx context.Context,
	m *bindings.Import,
	how api.ImportOptions,
	judge Judge,
) (api.Imported, error) {
	if m.IsEmpty && how.Replace {
		return api.Imported{}, api.Errorf(api.Invalid, "it is empty, and would remove every binding; "+
			"if that is meant, give it its header, such as ipv4,psid,psid_length,ipv6")
	}
	lastLine := int32(-1)
	if len(m.List) > 0 {
		lastLine = m.List[len(m.List)-1].Line
	}
	slices.SortFunc(m.List, func(a, b rules.Binding) int {
		return cmp.Or(bindings.Compare(&a, &b), cmp.Compare(a.Line, b.Line))
	})
	var outcome api.Imported
	req := &request{size: max(2*len(m.List), runsAlone), unit: m.Unit} // a row may remove a binding, to add it anew
	if how.Replace {
		req.size = cluster.MaxChanges + 1
	}
	req.plan = func(d *draft) (bindings.Changes, error) {
		p := &importPlan{draft: d, Import: m, how: how, request: req, lastLine: lastLine}
		changes, err := p.make()
		if err == nil && how.Replace {
			p.outcome.Objections, err = judge(p.churn())
		}
		outcome = p.outcome
		return changes, err
	}
	var err error
	if how.DryRun {
		err = s.try(req)
	} else {
		err = s.enqueue(ctx, req)
	}
	return outcome, err
}

// try makes a request's changes to the draft, and gives that up.
func (t *Table) try(req *request) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.editor.Discard()
	t.plan([]*request{req})
	return req.err
}

// An importPlan is being made. The list and the store are in the same order, so one pass goes over both.
type importPlan struct {
	*draft
	*bindings.Import
	how      api.ImportOptions
	request  *request
	record   func(row int) bindings.Record
	holders  map[[16]byte]bool // the only ones whose bindings it replaces; nil for all
	now      int64
	lastLine int32 // of the file

	next    int // of the rows
	removed []bindings.Record
	updated map[bindings.Key]bool // of those, the ones that come back with the same holder
	fresh   []int32               // rows
	outcome api.Imported
	err     error
}

func (p *importPlan) make() (_ bindings.Changes, err error) {
	if p.record, err = p.recordsOf(p.Import); err != nil {
		return bindings.Changes{}, err
	}
	p.now = p.clock.Earliest().Unix()
	p.updated = map[bindings.Key]bool{}
	p.fresh = make([]int32, 0, len(p.List))
	if p.how.SameIPv6 {
		p.holders = make(map[[16]byte]bool, len(p.List))
		for i := range p.List {
			p.holders[p.List[i].IPv6] = true
		}
	}
	if err := p.passOverStore(); err != nil {
		return bindings.Changes{}, err
	}
	for p.next < len(p.List) {
		p.takeRow(nil)
	}
	if p.err != nil {
		return bindings.Changes{}, p.err
	}
	p.carryCustomers()
	why := newCustomer
	if p.how.Replace {
		why = cluster.Replaced
		p.outcome.Removed = len(p.removed)
	}
	p.outcome.Added = len(p.fresh)
	p.outcome.Already = len(p.List) - p.outcome.Added - p.outcome.Expired - p.outcome.FromConfig
	at := func(i int) bindings.Change {
		if i < len(p.removed) {
			return bindings.Change{Record: p.removed[i], Removal: why}
		}
		return bindings.Change{Record: p.record(int(p.fresh[i-len(p.removed)]))}
	}
	return bindings.Changes{Len: len(p.removed) + len(p.fresh), At: at}, p.checkCount(len(p.fresh) - len(p.removed))
}

// carryCustomers has a subscriber who moves to other ports keep its customer, unless the list names customers.
func (p *importPlan) carryCustomers() {
	customers := map[[16]byte]string{}
	for i := range p.removed {
		if r := &p.removed[i]; r.Customer != "" && !p.HasCustomers {
			customers[r.IPv6] = r.Customer
		}
	}
	if len(customers) == 0 {
		return
	}
	given := p.record
	p.record = func(row int) bindings.Record {
		r := given(row)
		r.Customer = cmp.Or(r.Customer, customers[r.IPv6])
		return r
	}
}

// churn returns what the plan does to its one domain.
func (p *importPlan) churn() *bindings.Churn {
	c := &bindings.Churn{Domain: p.how.Domain, Unended: p.Unended}
	c.Had = p.editor.Draft().BindingCount(p.domains[c.Domain])
	for i := range p.removed {
		if b := &p.removed[i].Binding; !p.updated[bindings.KeyOf(b)] {
			c.Removed = append(c.Removed, *b)
		}
	}
	for _, row := range p.fresh {
		b := &p.List[row]
		isUpdate := p.updated[bindings.KeyOf(b)]
		if b.Line == p.lastLine {
			c.LastRow = *b
			c.RenamesLastRow = isUpdate
		}
		if !isUpdate && len(c.Removed) > 0 {
			c.Added = append(c.Added, *b)
		}
	}
	return c
}

// passOverStore compares each stored binding that matters. Unless it replaces, it jumps over a long run that has no
// row, so that a small import costs little in a large store.
func (p *importPlan) passOverStore() error {
	const longRun = 64
	for from := (bindings.Key{}); ; from = bindings.KeyOf(&p.List[p.next]) {
		run := 0
		err := p.store.Each(from, func(old *bindings.Record) bool {
			before := p.next
			p.compare(old)
			run++
			if p.next > before || p.how.Replace {
				run = 0
			}
			return run < longRun && p.err == nil
		})
		if err != nil || run < longRun || p.next == len(p.List) {
			return err
		}
	}
}

// A fate is what a row does to the stored binding that has its ports.
type fate int

const (
	untouched fate = iota
	displaced
	kept
)

// compare takes the rows up to a stored binding, and decides what becomes of that.
func (p *importPlan) compare(old *bindings.Record) {
	for p.next < len(p.List) && bindings.Compare(&p.List[p.next], &old.Binding) < 0 {
		p.takeRow(nil)
	}
	its := untouched
	for p.next < len(p.List) && bindings.Compare(&p.List[p.next], &old.Binding) == 0 {
		its = max(its, p.takeRow(old))
	}
	if its == displaced || its == untouched && p.replaces(old) {
		p.removed = append(p.removed, *old)
	}
}

func (p *importPlan) replaces(old *bindings.Record) bool {
	isOfHolder := p.holders == nil || p.holders[old.IPv6]
	return p.how.Replace && old.Domain == p.how.Domain && old.Source != bindings.FromDHCP && isOfHolder
}

// updates reports whether a row says something new of a binding that is there: a customer, or that it is no lease.
func (p *importPlan) updates(old, row *bindings.Record) bool {
	isOperators := row.Source != bindings.FromDHCP
	clearsCustomer := p.HasCustomers && p.replaces(old) && old.Customer != row.Customer
	return renames(old, row) || isOperators && (clearsCustomer || old.Source == bindings.FromDHCP)
}

// takeRow takes the next. old is the stored binding with its ports, or nil.
func (p *importPlan) takeRow(old *bindings.Record) fate {
	row := p.record(p.next)
	key := bindings.KeyOf(&row.Binding)
	isSecond := p.next > 0 && key == bindings.KeyOf(&p.List[p.next-1])
	isSame := old != nil && same(old, &row)
	p.next++
	switch last := len(p.fresh) - 1; {
	case row.Source == bindings.FromConfig:
		if !p.has(&row) {
			p.outcome.FromConfig++
		}
	case row.Expires != 0 && row.Expires <= p.now:
		p.outcome.Expired++
	case isSecond && row.Customer != p.record(p.next-2).Customer:
		p.refuse(&row, "%s %d gives %s to another customer; remove one of the two", p.Unit, p.List[p.next-2].Line, key)
	case isSecond && last >= 0 && isRepeat(new(p.record(int(p.fresh[last]))), &row):
		return untouched
	case isSame && !p.updates(old, &row):
	case old == nil && p.how.Replace && p.has(&row):
	case old != nil && !isSame && !p.replaces(old): // the table would say so too, unless it has left that one out
		p.refuse(&row, "%s overlaps the ports held by %s in domain %q; remove that first, or choose other ports",
			key, netip.AddrFrom16(old.IPv6), old.Domain)
	default:
		if isSame {
			p.updated[key] = true
		}
		p.fresh = append(p.fresh, int32(p.next-1))
		return displaced
	}
	if isSame {
		return kept
	}
	return untouched
}

func (p *importPlan) refuse(row *bindings.Record, format string, args ...any) {
	if p.err == nil {
		p.err = p.request.conflict(new(*row), fmt.Errorf(format, args...))
	}
}

// checkCount returns an error if the store has no room for so many more.
func (d *draft) checkCount(more int) error {
	if d.store.Len()+more <= bindingfile.MaxCount {
		return nil
	}
	return api.Errorf(api.Invalid,
		"that would make more than %d run-time bindings; spread them over more relays", bindingfile.MaxCount)
}

// recordsOf returns a function that gives each of an import's records as it would be stored.
func (d *draft) recordsOf(m *bindings.Import) (func(i int) bindings.Record, error) {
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

// isRepeat reports whether two rows are for one binding.
func isRepeat(a, b *bindings.Record) bool {
	return bindings.Compare(&a.Binding, &b.Binding) == 0 && same(a, b)
}

// has reports whether the table has just this binding.
func (d *draft) has(r *bindings.Record) bool {
	want := rules.Bound{Binding: r.Binding, Domain: d.domains[r.Domain]}
	want.Line = 0
	return slices.Contains(d.editor.Draft().BindingsOf(netip.AddrFrom4(r.IPv4)), want)
}

package service

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"go.uber.org/zap"

	"softwired/internal/bindings"
	"softwired/internal/bindings/cluster"
	"softwired/rules"
)

// Replacing says which bindings an import replaces.
type Replacing struct {
	Domain   string
	SameIPv6 bool // only those with the IPv6 address of one of its rows
	DryRun   bool
}

// Replace makes the bindings that operators have made in a domain equal to an import's, wholly or not at all.
// It changes only what differs, and leaves leases and the config's bindings alone.
func (s *Service) Replace(ctx context.Context, m *bindings.Import, how Replacing) (Imported, error) {
	if m.IsEmpty {
		return Imported{}, bindings.Refuse(bindings.ErrInvalid, "it is empty, and would remove every binding; "+
			"if that is meant, give it its header, such as ipv4,psid,psid_length,ipv6")
	}
	sortImport(m)
	var outcome Imported
	plan := func(d *pendingStore) (changes bindings.Changes, err error) {
		changes, outcome, err = d.planReplacement(m, how)
		return changes, err
	}
	if how.DryRun {
		err := s.try(plan)
		return outcome, err
	}
	err := s.submit(ctx, cluster.MaxChanges+1, plan)
	return outcome, err
}

// try makes a request's changes to the draft, and gives that up.
func (s *Service) try(plan func(*pendingStore) (bindings.Changes, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.editor.Discard()
	req := &request{plan: plan}
	s.plan([]*request{req})
	return req.err
}

// A replacement is being planned. The rows and the store are in the same order, so one pass goes over both.
type replacement struct {
	*pendingStore
	rows    []rules.Binding
	record  func(row int) bindings.Record
	next    int // of the rows
	domain  string
	holders map[[16]byte]bool // the only ones whose bindings it replaces; nil for all
	removed []bindings.Record
	fresh   []int32 // rows
	outcome Imported
	err     error

	setsCustomers bool // or else the file says nothing of them, and a binding that stays keeps its own
}

func (d *pendingStore) planReplacement(m *bindings.Import, how Replacing) (bindings.Changes, Imported, error) {
	record, err := d.recordsOf(m)
	if err != nil {
		return bindings.Changes{}, Imported{}, err
	}
	r := &replacement{pendingStore: d, rows: m.List, record: record, domain: how.Domain, setsCustomers: m.HasCustomers}
	if how.SameIPv6 {
		r.holders = make(map[[16]byte]bool, len(m.List))
		for i := range m.List {
			r.holders[m.List[i].IPv6] = true
		}
	}
	err = d.store.Each(bindings.Key{}, r.meet)
	for r.next < len(r.rows) {
		r.takeRow(nil)
	}
	r.outcome.Added = len(r.fresh)
	r.outcome.Removed = len(r.removed)
	changes := removeThenAdd(r.removed, "replaced by import", r.fresh, record)
	return changes, r.outcome, cmp.Or(err, r.err, d.checkCount(len(r.fresh)-len(r.removed)))
}

// meet takes the rows up to a stored binding, and decides what becomes of that.
func (r *replacement) meet(old *bindings.Record) bool {
	for r.next < len(r.rows) && bindings.Compare(&r.rows[r.next], &old.Binding) < 0 {
		r.takeRow(nil)
	}
	isKept := false
	for r.next < len(r.rows) && bindings.Compare(&r.rows[r.next], &old.Binding) == 0 {
		isKept = r.takeRow(old) || isKept
	}
	if !isKept && r.isReplaceable(old) {
		r.removed = append(r.removed, *old)
	}
	return r.err == nil
}

func (r *replacement) isReplaceable(old *bindings.Record) bool {
	return old.Domain == r.domain && old.Source != bindings.FromDHCP && (r.holders == nil || r.holders[old.IPv6])
}

func (r *replacement) changesCustomer(old, row *bindings.Record) bool {
	isOperators := row.Source != bindings.FromDHCP && row.Source != bindings.FromConfig
	return r.setsCustomers && isOperators && r.isReplaceable(old) && old.Customer != row.Customer
}

// takeRow takes the next, and reports whether it is like the stored binding with its ports, which may be nil.
func (r *replacement) takeRow(old *bindings.Record) bool {
	row := r.record(r.next)
	r.next++
	switch last := len(r.fresh) - 1; {
	case r.next > 1 && bindings.Compare(&r.rows[r.next-2], &row.Binding) == 0 &&
		r.record(r.next-2).Customer != row.Customer:
		r.err = cmp.Or(r.err, twoCustomers(&row, r.rows[r.next-2].Line))
	case old != nil && same(old, &row) && !r.changesCustomer(old, &row):
		return true
	case row.Source == bindings.FromDHCP: // a backup's leases are no operator's
	case row.Source == bindings.FromConfig || old == nil && r.has(&row):
	case old != nil && !r.isReplaceable(old):
		r.err = cmp.Or(r.err, overlap(&row, old))
	case last >= 0 && isRepeat(new(r.record(int(r.fresh[last]))), &row):
	default:
		r.fresh = append(r.fresh, int32(r.next-1))
	}
	return false
}

// replaceInCluster makes changes that are too many for one transaction, and include removals, which cannot be staged.
// It first writes down all that it means to do. From then on any relay finishes that, if this one dies.
func (s *Service) replaceInCluster(ctx context.Context, lock *cluster.Lock, changes bindings.Changes) error {
	list := make([]bindings.Change, changes.Len)
	for i := range list {
		list[i] = changes.At(i)
	}
	// Each address is finished before the next, so a subscriber who moves is without its ports only for a moment.
	slices.SortStableFunc(list, func(a, b bindings.Change) int { return bytes.Compare(a.IPv4[:], b.IPv4[:]) })
	mark, _ := s.mark()
	if err := s.cluster.WriteIntent(ctx, mark, lock, list); err != nil {
		return bindings.Refuse(bindings.ErrUnavailable,
			"etcd did not confirm the change (%v), and may yet make all of it; try again, which is harmless", err)
	}
	if err := s.carryOut(ctx, lock, list); err != nil {
		return bindings.Refuse(bindings.ErrUnavailable,
			"etcd has the change, and it was cut short (%v); the cluster finishes it as soon as it can", err)
	}
	return nil
}

// carryOut makes those changes of an intent that are still to be made, and can be.
func (s *Service) carryOut(ctx context.Context, lock *cluster.Lock, list []bindings.Change) error {
	for part := range slices.Chunk(list, cluster.MaxChanges) {
		changes, mark, _ := s.planForCluster([]*request{{plan: func(d *pendingStore) (bindings.Changes, error) {
			return d.stillToMake(part)
		}, skipsRefused: true}})
		if changes.Len == 0 {
			continue
		}
		revision, err := s.cluster.Write(ctx, mark, lock, changes)
		if err == nil {
			err = s.await(ctx, revision, clusterTimeout)
		}
		if err != nil {
			return err
		}
	}
	return s.cluster.EndIntent(ctx, lock)
}

func (d *pendingStore) stillToMake(part []bindings.Change) (bindings.Changes, error) {
	var left []bindings.Change
	removed := map[bindings.Key]bool{}
	for _, c := range part {
		key := bindings.KeyOf(&c.Binding)
		old, err := d.store.Get(key)
		if err != nil {
			return bindings.Changes{}, err
		}
		isThere := old != nil && !removed[key]
		if c.Removal == "" && !isThere || c.Removal != "" && isThere && *old == c.Record {
			left = append(left, c)
			removed[key] = c.Removal != ""
		}
	}
	return bindings.These(left...), nil
}

// finishReplacement finishes one that another relay, or this one, has left undone. Run calls it every few seconds.
func (s *Service) finishReplacement(ctx context.Context) {
	if s.outage.Load() != nil || !s.cluster.HasAbandonedIntent(ctx) {
		return
	}
	err := s.run(ctx, &request{size: runsAlone, instead: func(ctx context.Context) error {
		mark, _ := s.mark()
		lock, err := s.cluster.Lock(ctx, mark)
		if err != nil {
			return err
		}
		defer lock.Release()
		return s.finishIntent(ctx, lock)
	}})
	if err != nil && !errors.Is(err, cluster.ErrStale) {
		s.log.Warn("cannot finish an import that was cut short; trying again", zap.Error(err))
	}
}

// finishIntent waits until the copy is as the lock found it, and then carries out any intent that is left.
func (s *Service) finishIntent(ctx context.Context, lock *cluster.Lock) error {
	if err := s.await(ctx, lock.Revision, clusterTimeout); err != nil {
		return err
	}
	list, err := s.cluster.ReadIntent(ctx)
	if err != nil || len(list) == 0 {
		return err
	}
	s.log.Info("finishing an import that was cut short", zap.Int("changes", len(list)))
	return s.carryOut(ctx, lock, list)
}

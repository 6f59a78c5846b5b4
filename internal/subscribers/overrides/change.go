package overrides

import (
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
)

// Change makes or undoes the overrides of some subscribers, and returns them. names has the prefixes by which each is
// known, the usual one first. In a cluster they are marked to be shared, unless the request is local.
func (l *List) Change(r api.OverrideRequest, names [][]netip.Prefix) ([]api.Override, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	plan := l.planNew
	if r.Undo {
		plan = l.planUndo
	}
	e, outcome, err := plan(&r, names)
	if err != nil || len(e.add)+len(e.remove) == 0 {
		return outcome, err
	}
	if err := l.options.State.Commit(e.changes()); err != nil {
		return nil, api.Errorf(api.KindOf(err), "nothing changed: %v", err)
	}
	l.apply(e)
	for _, o := range outcome {
		o.By = r.By
		o.Reason = r.Reason
		l.audit(&o, r.Undo, zap.Duration("for", r.Period))
		delete(l.sets[r.Action].undoneElsewhere, o.Subscriber)
	}
	_ = l.options.Audit.Sync() // the log's own Fault reports a failure
	return outcome, nil
}

// nextVersion goes by the clock, so that of two changes made out of touch, the later counts.
func (l *List) nextVersion(last int64) int64 {
	return max(last+1, l.options.Clock.Earliest().UnixMilli())
}

func (l *List) planNew(r *api.OverrideRequest, names [][]netip.Prefix) (e edit, made []api.Override, err error) {
	s := l.sets[r.Action]
	now := l.options.Clock.Latest().UTC()
	o := api.Override{
		Action: r.Action, BitsPerSecond: r.BitsPerSecond, Since: now.Truncate(time.Second), By: r.By, Reason: r.Reason,
	}
	if r.Period > 0 {
		o.Until = now.Add(r.Period)
	}
	count := len(s.inForce)
	seen := map[netip.Prefix]bool{}
	for _, known := range names {
		o.Subscriber = known[0]
		if seen[o.Subscriber] {
			continue
		}
		seen[o.Subscriber] = true
		if s.inForce[o.Subscriber] == 0 {
			count++
		}
		if own, found := s.entries[key{o.Subscriber, false}]; found { // it would cover this one, or outlast it
			e.remove = append(e.remove, own)
		}
		if l.options.IsClustered && !r.Local {
			o.Version = l.nextVersion(s.entries[key{o.Subscriber, true}].Version)
		}
		e.add = append(e.add, o)
	}
	if bound := most[r.Action]; count > max(bound.count, len(s.inForce)) {
		err = api.Errorf(api.Conflict, "more than %d subscribers would be %s, which is the most; undo some, or %s",
			bound.count, r.Action.Participle(), bound.advice)
	}
	return e, e.add, err
}

func (l *List) planUndo(r *api.OverrideRequest, names [][]netip.Prefix) (e edit, ended []api.Override, err error) {
	s := l.sets[r.Action]
	now := l.options.Clock.Earliest()
	all := slices.Concat(names...)
	slices.SortFunc(all, netip.Prefix.Compare)
	for _, subscriber := range slices.Compact(all) {
		own, hasOwn := s.entries[key{subscriber, false}]
		shared, hasShared := s.entries[key{subscriber, true}]
		hasOwn = hasOwn && !hasEnded(&own, now)
		hasShared = hasShared && !hasEnded(&shared, now)
		if hasOwn {
			e.remove = append(e.remove, own)
		}
		// To lift only the relay's own block would leave the subscriber blocked all the same.
		switch elsewhere, wasUndone := s.undoneElsewhere[subscriber]; {
		case hasShared && !r.Local:
			end := EndOf(&shared, l.options.Clock.Latest())
			end.By = r.By
			end.Version = l.nextVersion(shared.Version)
			e.add = append(e.add, end)
			ended = append(ended, shared)
		case hasShared && (!hasOwn || r.Action == api.Block):
			return e, nil, api.Errorf(api.Conflict,
				"%s is %s on the whole cluster; undo that without --local", subscriber, r.Action.Participle())
		case hasOwn:
			ended = append(ended, own)
		case wasUndone: // that succeeds once, so that a script can undo it on each relay in turn
			delete(s.undoneElsewhere, subscriber)
			ended = append(ended, elsewhere)
		}
	}
	if len(ended) == 0 {
		err = api.Errorf(api.NotFound, "%.80q is not %s; softwired %s lists who is",
			r.Subscribers[0], r.Action.Participle(), r.Action)
	}
	return e, ended, err
}

// Adopt puts in force those of the cluster's entries that are newer than its own, even if they cannot be stored yet.
func (l *List) Adopt(theirs []api.Override) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.options.Clock.Earliest()
	var e edit
	for _, o := range theirs {
		s := l.sets[o.Action]
		own, found := s.entries[key{o.Subscriber, true}]
		if !IsNewer(&o, &own) || IsForgotten(&o, now) {
			continue
		}
		e.add = append(e.add, o)
		if len(s.undoneElsewhere) > most[o.Action].count {
			clear(s.undoneElsewhere)
		}
		delete(s.undoneElsewhere, o.Subscriber)
		if !found {
			own = o
		}
		if o.Until.Equal(undone) {
			s.undoneElsewhere[o.Subscriber] = own
		}
		l.audit(&o, o.Until.Equal(undone), zap.String("from", "another relay"))
	}
	if len(e.add) > 0 {
		l.apply(e)
		l.options.State.Keep(e.changes())
		_ = l.options.Audit.Sync()
	}
}

func (l *List) audit(o *api.Override, isUndone bool, more zap.Field) {
	message := o.Action.Participle()
	fields := []zap.Field{
		zap.Stringer("subscriber", o.Subscriber), more, zap.String("by", o.By), zap.String("reason", o.Reason),
	}
	switch {
	case isUndone && o.Action == api.Block:
		message = "unblocked"
	case isUndone:
		message = "no longer limited"
	case o.Action == api.Limit:
		fields = append(fields, zap.Uint64("bits_per_second", o.BitsPerSecond))
	}
	l.options.Audit.Info(message, fields...)
}

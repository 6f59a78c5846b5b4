package control

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/control/blocklist"
	"softwired/internal/lookup"
	"softwired/rules"
)

// Blocks returns the subscribers who are blocked.
func (o *Owner) Blocks() []api.Block { return o.State().Blocks.Active(o.clock.Earliest()) }

// Block cuts a subscriber off. In a cluster the block is marked for package fleet to share, unless it is local.
func (o *Owner) Block(r api.BlockRequest) (api.Block, error) {
	now := o.clock.Latest().UTC()
	b := api.Block{Since: now.Truncate(time.Second), By: r.By, Reason: r.Reason}
	if r.Period > 0 {
		b.Until = now.Add(r.Period)
	}
	found, err := o.findSubscriber(r.Subscriber)
	if err != nil {
		return b, api.Errorf(api.Invalid, "%v", err)
	}
	b.Subscriber = found[0]

	o.publishing.Lock()
	defer o.publishing.Unlock()
	replaced := []api.Block{{Subscriber: b.Subscriber}} // any local one, which might outlast this
	if o.options.Etcd != nil && !r.Local {
		b.Version = o.nextVersion(o.current.Blocks.Shared()[b.Subscriber].Version)
	}
	if err := o.changeBlocks(replaced, []api.Block{b}); err != nil {
		return b, err
	}
	o.audit("blocked", zap.Stringer("subscriber", b.Subscriber), zap.Duration("for", r.Period),
		zap.String("by", b.By), zap.String("reason", b.Reason))
	return b, nil
}

// nextVersion goes by the clock, so that of two changes made out of touch, the later counts.
func (o *Owner) nextVersion(last int64) int64 { return max(last+1, o.clock.Earliest().UnixMilli()) }

// Unblock ends a block. The subscriber may be named as the list has it, even if no rule holds it any more.
func (o *Owner) Unblock(r api.BlockRequest) (api.Block, error) {
	names, _ := o.findSubscriber(r.Subscriber)
	named, _, _ := lookup.Parse(r.Subscriber)
	names = append(names, named)

	o.publishing.Lock()
	defer o.publishing.Unlock()
	ended := slices.DeleteFunc(o.Blocks(), func(b api.Block) bool { return !slices.Contains(names, b.Subscriber) })
	isShared := func(b api.Block) bool { return b.IsShared() }
	switch {
	case len(ended) == 0:
		return o.confirmUndone(names, r.Subscriber)
	case r.Local && slices.ContainsFunc(ended, isShared):
		return api.Block{}, api.Errorf(api.Conflict,
			"%s is blocked on the whole cluster; undo that without --local", ended[0].Subscriber)
	}
	var entries []api.Block
	for _, b := range ended {
		if b.IsShared() {
			entry := blocklist.Undone(b, r.By, o.clock.Latest().UTC())
			entry.Version = o.nextVersion(b.Version)
			entries = append(entries, entry)
		}
	}
	if err := o.changeBlocks(ended, entries); err != nil {
		return api.Block{}, err
	}
	for _, b := range ended {
		o.audit("unblocked", zap.Stringer("subscriber", b.Subscriber), zap.String("by", r.By))
		delete(o.undoneElsewhere, b.Subscriber)
	}
	return slices.MaxFunc(ended, func(a, b api.Block) int { return cmp.Compare(a.Version, b.Version) }), nil
}

// confirmUndone succeeds once for a block that another relay has undone, so that a script can undo it on each in turn.
func (o *Owner) confirmUndone(names []netip.Prefix, query string) (api.Block, error) {
	for _, name := range names {
		if b, found := o.undoneElsewhere[name]; found {
			delete(o.undoneElsewhere, name)
			return b, nil
		}
	}
	return api.Block{}, api.Errorf(api.NotFound, "%.80q is not blocked; softwired block lists who is", query)
}

// AdoptBlocks puts in force those of the cluster's blocks that are newer than its own, even if they cannot be stored.
func (o *Owner) AdoptBlocks(theirs []api.Block) {
	o.publishing.Lock()
	defer o.publishing.Unlock()
	now := o.clock.Earliest()
	own := o.current.Blocks.Shared()
	newer := slices.DeleteFunc(theirs, func(b api.Block) bool {
		return !blocklist.IsNewer(&b, new(own[b.Subscriber])) || blocklist.IsForgotten(&b, now)
	})
	if len(newer) == 0 {
		return
	}
	if len(o.undoneElsewhere) > blocklist.MaxBlocks {
		clear(o.undoneElsewhere)
	}
	for _, b := range newer {
		message := "blocked"
		delete(o.undoneElsewhere, b.Subscriber)
		if blocklist.IsUndone(&b) {
			message = "unblocked"
			o.undoneElsewhere[b.Subscriber] = cmp.Or(own[b.Subscriber], b)
		}
		o.log.Audit.Info(message, zap.Stringer("subscriber", b.Subscriber), zap.String("by", b.By),
			zap.String("reason", b.Reason), zap.String("from", "another relay"))
	}
	blocks := o.current.Blocks.With(nil, newer, now)
	o.publish(o.current.withBlocks(blocks, now), o.current.Table)
	_ = blocks.Save() // a full disk is a fault of its own, and etcd has them
	_ = o.log.Audit.Sync()
}

func (o *Owner) findSubscriber(query string) (subscriber []netip.Prefix, err error) {
	o.ReadTable(func(t *rules.Table) { subscriber, err = lookup.Subscriber(t, query) })
	return subscriber, err
}

func (o *Owner) audit(message string, fields ...zap.Field) {
	o.log.Audit.Info(message, fields...)
	_ = o.log.Audit.Sync() // the log's own Fault reports a failure
}

// changeBlocks stores a change, and then puts it in force. Hold o.publishing.
func (o *Owner) changeBlocks(remove, add []api.Block) error {
	blocks, err := o.current.Blocks.Change(remove, add, o.clock.Earliest())
	if err != nil {
		return err
	}
	o.publish(o.current.withBlocks(blocks, o.clock.Earliest()), o.current.Table)
	return nil
}

// withBlocks returns the state with a list of blocks, and with those that hold now in its policy.
func (s State) withBlocks(blocks blocklist.List, now time.Time) State {
	blocked := blocks.Prefixes(now)
	s.Blocks = blocks
	s.policy = s.policy.Blocking(blocked)
	s.blocked = len(blocked)
	return s
}

// endBlocks ends the blocks and limits whose time is up, until ctx ends.
func (o *Owner) endBlocks(ctx context.Context) {
	tick := time.Tick(250 * time.Millisecond)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		o.clock.Check()
		o.endLimits()
		if len(o.Blocks()) == o.State().blocked {
			continue
		}
		o.publishing.Lock()
		o.publish(o.current.withBlocks(o.current.Blocks, o.clock.Earliest()), o.current.Table)
		o.publishing.Unlock()
	}
}

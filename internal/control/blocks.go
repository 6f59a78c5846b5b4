package control

import (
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

// Block cuts a subscriber off, for a period or if that is 0, until further notice.
func (o *Owner) Block(subscriber string, period time.Duration) (api.Block, error) {
	now := o.clock.Latest().UTC()
	b := api.Block{Since: now.Truncate(time.Second)}
	if period > 0 {
		b.Until = now.Add(period)
	}
	found, err := o.findSubscriber(subscriber)
	if err != nil {
		return b, api.Errorf(api.Invalid, "%v", err)
	}
	b.Subscriber = found[0]

	o.publishing.Lock()
	defer o.publishing.Unlock()
	if err := o.changeBlocks(nil, []api.Block{b}); err != nil {
		return b, err
	}
	o.audit("blocked", zap.Stringer("subscriber", b.Subscriber), zap.Duration("for", period))
	return b, nil
}

// Unblock ends a block. The subscriber may be named as the list has it, even if no rule holds it any more.
func (o *Owner) Unblock(subscriber string) (api.Block, error) {
	found, _ := o.findSubscriber(subscriber)
	named, _, _ := lookup.Parse(subscriber)

	o.publishing.Lock()
	defer o.publishing.Unlock()
	active := o.Blocks()
	at := slices.IndexFunc(active, func(b api.Block) bool { return slices.Contains(append(found, named), b.Subscriber) })
	if at < 0 {
		return api.Block{}, api.Errorf(api.NotFound, "%.80q is not blocked; softwired block lists who is", subscriber)
	}
	b := active[at]
	if err := o.changeBlocks([]api.Block{b}, nil); err != nil {
		return b, err
	}
	o.audit("unblocked", zap.Stringer("subscriber", b.Subscriber))
	return b, nil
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

// endBlocks lets back the subscribers whose time is up, until ctx ends.
func (o *Owner) endBlocks(ctx context.Context) {
	tick := time.Tick(250 * time.Millisecond)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		o.clock.Check()
		if len(o.Blocks()) == o.State().blocked {
			continue
		}
		o.publishing.Lock()
		o.publish(o.current.withBlocks(o.current.Blocks, o.clock.Earliest()), o.current.Table)
		o.publishing.Unlock()
	}
}

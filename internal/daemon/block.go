//go:build linux && cgo

package daemon

import (
	"context"
	"net/http"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/lookup"
	"softwired/internal/mgmt"
	"softwired/rules"
)

// Blocks returns the subscribers who are blocked.
func (d *daemon) Blocks() []mgmt.Block { return d.current.Load().blocks.Active(time.Now()) }

// Block cuts a subscriber off, for a period or if that is 0, until further notice.
func (d *daemon) Block(subscriber string, period time.Duration) (mgmt.Block, error) {
	b := mgmt.Block{Since: time.Now().UTC().Truncate(time.Second)}
	if period > 0 {
		b.Until = time.Now().UTC().Add(period)
	}
	var err error
	d.withGeneration(func(g *generation) {
		if b.Subscriber, err = lookup.Subscriber(g.table, subscriber); err != nil {
			err = mgmt.Errorf(http.StatusBadRequest, "%v", err)
		} else if err = d.changeBlocks(*g, nil, []mgmt.Block{b}); err == nil {
			d.log.Audit.Info("blocked", zap.Stringer("subscriber", b.Subscriber), zap.Duration("for", period))
		}
	})
	return b, err
}

// Unblock ends a block. The subscriber may be named as the list has it, even if no rule holds it any more.
func (d *daemon) Unblock(subscriber string) (b mgmt.Block, err error) {
	d.withGeneration(func(g *generation) {
		held, _ := lookup.Subscriber(g.table, subscriber)
		named, _, _ := lookup.Parse(subscriber)
		active := g.blocks.Active(time.Now())
		at := slices.IndexFunc(active, func(b mgmt.Block) bool { return b.Subscriber == held || b.Subscriber == named })
		if at < 0 {
			err = mgmt.Errorf(http.StatusNotFound, "%.80q is not blocked; softwired block lists who is", subscriber)
		} else if b, err = active[at], d.changeBlocks(*g, active[at:at+1], nil); err == nil {
			d.log.Audit.Info("unblocked", zap.Stringer("subscriber", b.Subscriber))
		}
	})
	return b, err
}

// withGeneration calls f while nothing else can publish one.
func (d *daemon) withGeneration(f func(*generation)) {
	d.bindings.Read(func(*rules.Table) { f(d.current.Load()) })
	_ = d.log.Audit.Sync()
}

func (d *daemon) changeBlocks(g generation, remove, add []mgmt.Block) (err error) {
	if g.blocks, err = g.blocks.Change(remove, add, time.Now()); err == nil {
		d.publish(g.enforcing(), g.table)
	}
	return err
}

// enforcing returns g with the blocks that hold now in its policy.
func (g generation) enforcing() generation {
	blocked := g.blocks.Prefixes(time.Now())
	g.policy, g.blocked = g.policy.Blocking(blocked), len(blocked)
	return g
}

// endBlocks lets back the subscribers whose time is up.
func (d *daemon) endBlocks(ctx context.Context) {
	for tick := time.Tick(checkEvery); ctx.Err() == nil; <-tick {
		if g := d.current.Load(); len(g.blocks.Active(time.Now())) != g.blocked {
			d.withGeneration(func(g *generation) { d.publish(g.enforcing(), g.table) })
		}
	}
}

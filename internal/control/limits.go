package control

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/control/blocklist"
	"softwired/internal/control/limitlist"
	"softwired/internal/lookup"
)

// Limits returns the limits that have not ended.
func (o *Owner) Limits() []api.Limit { return o.limits.Active(o.clock.Earliest()) }

// LimitList returns the list, for reading.
func (o *Owner) LimitList() *limitlist.List { return o.limits }

// Limit gives some subscribers a rate of their own, or undoes that, and returns their limits. In a cluster those are
// marked for package fleet to share, unless they are local.
func (o *Owner) Limit(r api.LimitRequest) ([]api.Limit, error) {
	names, err := o.namesOf(&r)
	if err != nil {
		return nil, err
	}
	o.publishing.Lock()
	defer o.publishing.Unlock()
	plan := o.planLimits
	if r.BitsPerSecond == 0 {
		plan = o.planUndo
	}
	var change limitlist.Change
	limits, err := plan(&r, names, &change)
	if err != nil {
		return nil, err
	}
	rates, err := o.limits.Change(&change, o.clock.Earliest())
	if err != nil {
		return nil, err
	}
	o.publishRates(rates)
	for i := range limits {
		o.auditLimit(limits[i].Subscriber, r.BitsPerSecond, zap.Duration("for", r.Period), zap.String("by", r.By),
			zap.String("reason", r.Reason))
	}
	_ = o.log.Audit.Sync() // the log's own Fault reports a failure
	return limits, nil
}

// namesOf returns the prefixes by which each subscriber is known, the usual one first. To undo a limit, its subscriber
// may be named as the list has it, even if no rule holds it any more.
func (o *Owner) namesOf(r *api.LimitRequest) (names [][]netip.Prefix, err error) {
	for i, query := range r.Subscribers {
		found, err := o.findSubscriber(query)
		if r.BitsPerSecond == 0 {
			var named netip.Prefix
			named, _, err = lookup.Parse(query)
			found = append(found, named)
		}
		if err != nil && len(r.Subscribers) > 1 {
			err = fmt.Errorf("subscriber %d: %w; nothing changed", i+1, err)
		}
		if err != nil {
			return nil, api.Errorf(api.Invalid, "%v", err)
		}
		names = append(names, found)
	}
	if len(names) == 0 {
		return nil, api.Errorf(api.Invalid, "no subscriber is named; give an address and port, or a prefix")
	}
	return names, nil
}

func (o *Owner) planLimits(r *api.LimitRequest, names [][]netip.Prefix, c *limitlist.Change) ([]api.Limit, error) {
	now := o.clock.Latest().UTC()
	l := api.Limit{BitsPerSecond: r.BitsPerSecond}
	l.Block = api.Block{Since: now.Truncate(time.Second), By: r.By, Reason: r.Reason}
	if r.Period > 0 {
		l.Until = now.Add(r.Period)
	}
	seen := map[netip.Prefix]bool{}
	for _, known := range names {
		l.Subscriber = known[0]
		if seen[l.Subscriber] {
			continue
		}
		seen[l.Subscriber] = true
		if local := o.limits.Get(l.Subscriber, false); local.Subscriber.IsValid() {
			c.Remove = append(c.Remove, local)
		}
		if o.options.Etcd != nil && !r.Local {
			l.Version = o.nextVersion(o.limits.Get(l.Subscriber, true).Version)
		}
		c.Add = append(c.Add, l)
	}
	return c.Add, nil
}

func (o *Owner) planUndo(r *api.LimitRequest, names [][]netip.Prefix, c *limitlist.Change) ([]api.Limit, error) {
	now := o.clock.Earliest()
	var ended []api.Limit
	for _, subscriber := range slices.Compact(slices.SortedFunc(slices.Values(slices.Concat(names...)),
		netip.Prefix.Compare)) {
		local := o.limits.Get(subscriber, false)
		shared := o.limits.Get(subscriber, true)
		hasLocal := local.BitsPerSecond > 0 && !blocklist.HasEnded(&local.Block, now)
		hasShared := shared.BitsPerSecond > 0 && !blocklist.HasEnded(&shared.Block, now)
		if hasLocal {
			c.Remove = append(c.Remove, local)
		}
		switch {
		case hasShared && !r.Local:
			entry := api.Limit{Block: blocklist.Undone(shared.Block, r.By, o.clock.Latest().UTC())}
			entry.Version = o.nextVersion(shared.Version)
			c.Add = append(c.Add, entry)
			ended = append(ended, shared)
		case hasLocal:
			ended = append(ended, local)
		case hasShared:
			return nil, api.Errorf(api.Conflict,
				"%s is limited on the whole cluster; undo that without --local", subscriber)
		}
	}
	if len(ended) == 0 {
		return nil, api.Errorf(api.NotFound, "%.80q has no limit; softwired limit lists who has", r.Subscribers[0])
	}
	return ended, nil
}

// AdoptLimits puts in force those of the cluster's limits that are newer than its own, even if they cannot be stored.
func (o *Owner) AdoptLimits(theirs []api.Limit) {
	o.publishing.Lock()
	defer o.publishing.Unlock()
	now := o.clock.Earliest()
	newer := slices.DeleteFunc(theirs, func(l api.Limit) bool {
		own := o.limits.Get(l.Subscriber, true)
		return !blocklist.IsNewer(&l.Block, &own.Block) || blocklist.IsForgotten(&l.Block, now)
	})
	if len(newer) == 0 {
		return
	}
	o.publishRates(o.limits.Adopt(&limitlist.Change{Add: newer}, now))
	for _, l := range newer {
		o.auditLimit(l.Subscriber, l.BitsPerSecond, zap.String("by", l.By), zap.String("reason", l.Reason),
			zap.String("from", "another relay"))
	}
	_ = o.log.Audit.Sync()
}

func (o *Owner) auditLimit(subscriber netip.Prefix, bitsPerSecond uint64, fields ...zap.Field) {
	message := "limited"
	if bitsPerSecond == 0 {
		message = "no longer limited"
	}
	o.log.Audit.Info(message,
		append(fields, zap.Stringer("subscriber", subscriber), zap.Uint64("bits_per_second", bitsPerSecond))...)
}

// publishRates puts changed rates in force. Hold o.publishing.
func (o *Owner) publishRates(changed limitlist.Rates) {
	if len(changed) > 0 {
		o.rates = o.rates.With(changed)
		o.publish(o.current.State, o.current.Table)
	}
}

// endLimits ends those whose time is up.
func (o *Owner) endLimits() {
	o.publishing.Lock()
	defer o.publishing.Unlock()
	o.publishRates(o.limits.Review(o.clock.Earliest()))
}

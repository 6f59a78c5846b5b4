package control

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/workers/ports"
	"softwired/internal/tools/lookup"
	"softwired/rules"
)

// Subscribers are those of one relay, or of a whole fleet.
type Subscribers interface {
	Override(ctx context.Context, r api.OverrideRequest) (api.Overridden, error)
	Top(ctx context.Context, period time.Duration, count int) (api.Top, error)
	PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error)
	// Watch returns what each relay sees of a subscriber, and why any is left out.
	Watch(ctx context.Context, w api.Watch) (seen []api.Sighting, leftOut []string, err error)
	Overview(ctx context.Context) api.Overview
	// AskPast answers some questions from the history.
	AskPast(ctx context.Context, questions []api.Question)
	Timeline(ctx context.Context, q api.Span) (api.Timeline, error)
	// Trace calls started once frames are being watched, with why any relay is left out, and then see for each.
	Trace(ctx context.Context, t api.Trace, started func(leftOut []string), see func(api.Event) error) error
}

// Override blocks or limits some subscribers at this relay, or undoes that.
func (r *Relay) Override(_ context.Context, request api.OverrideRequest) (api.Overridden, error) {
	all, err := r.ChangeOverrides(request)
	if err != nil {
		return api.Overridden{}, err
	}
	return api.Overridden{Override: all[0], Count: len(all)}, nil
}

// ChangeOverrides is Override, and returns each one.
func (r *Relay) ChangeOverrides(request api.OverrideRequest) ([]api.Override, error) {
	if len(request.Subscribers) == 0 {
		return nil, api.Errorf(api.Invalid, "no subscriber is named; give an address and port, or a prefix")
	}
	names := make([][]netip.Prefix, len(request.Subscribers))
	for i, query := range request.Subscribers {
		var err error
		r.ReadTable(func(t *rules.Table) { names[i], err = lookup.Subscriber(t, query) })
		// To undo one, its subscriber may be named as the list has it, even if no rule holds it any more.
		if request.Undo {
			var named netip.Prefix
			named, _, err = lookup.Parse(query)
			names[i] = append(names[i], named)
		}
		if err != nil && len(names) > 1 {
			err = fmt.Errorf("subscriber %d: %w; nothing changed", i+1, err)
		}
		if err != nil {
			return nil, api.Errorf(api.Invalid, "%v", err)
		}
	}
	return r.Overrides.Change(request, names)
}

// Top samples for a period, and returns the first count of each list.
func (r *Relay) Top(ctx context.Context, period time.Duration, count int) (api.Top, error) {
	return r.Workers.Top(ctx, period, count, r.Monitor.Figures().Rates.Received)
}

// PortUsage counts ports for a period, and returns the first count of each list.
func (r *Relay) PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error) {
	usage, err := r.Workers.PortUsage(ctx, period, count)
	return ports.Join([]api.PortUsage{usage}, count), err
}

// Trace watches this relay's frames.
func (r *Relay) Trace(ctx context.Context, t api.Trace, started func([]string), see func(api.Event) error) error {
	return r.Workers.Trace(ctx, t, func() { started(nil) }, see)
}

// Name returns what the relay is called in its cluster, or else what its machine is.
func (r *Relay) Name() string {
	host, _ := os.Hostname()
	return cmp.Or(r.State().Config.Cluster.Name, host, "relay")
}

// Present calls f with what says who holds what. That stays as it is until f returns.
func (r *Relay) Present(f func(lookup.Present) error) error {
	now := r.Acquire()
	defer r.Release(now)
	return f(lookup.Present{Table: now.Table, RunTime: r.Bindings, Overrides: r.Overrides.Find})
}

// Watch watches a subscriber at this relay.
func (r *Relay) Watch(ctx context.Context, w api.Watch) ([]api.Sighting, []string, error) {
	seen, err := r.Workers.Watch(ctx, w)
	seen.Name = r.Name()
	for _, f := range r.Monitor.Floods() {
		if f.Subscriber.Overlaps(w.Access) {
			f.Ports = nil
			seen.Floods = append(seen.Floods, f)
		}
	}
	return []api.Sighting{seen}, nil, err
}

// Overview says how this relay is doing.
func (r *Relay) Overview(context.Context) api.Overview {
	own := r.Monitor.Overview()
	own.Name = r.Name()
	return api.Overview{Relays: []api.RelayOverview{own}}
}

// AskPast answers from this relay's history.
func (r *Relay) AskPast(_ context.Context, questions []api.Question) {
	lookup.QueryAll(r.Bindings.History, questions)
}

// Timeline says when the answer about a span may change, by this relay's history.
func (r *Relay) Timeline(_ context.Context, q api.Span) (api.Timeline, error) {
	return lookup.TimelineOf(r.Bindings.History, q)
}

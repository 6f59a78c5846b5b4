package fleet

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/control"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/overrides"
)

// sharedOverrides keeps the relay's overrides and etcd's alike. For each subscriber the newer entry wins, whichever
// side has it. So one can be made while etcd is away, and outlasts a restore of etcd. There may be many, so only those
// that have changed on either side are compared.
type sharedOverrides struct {
	action api.Action
	relay  *control.Relay
	mirror *etcd.Mirror
	keys   *etcd.Table[api.Override]
	// horizon has one entry: the version up to which etcd may have forgotten how an override ended.
	horizon *etcd.Table[int64]

	mu          sync.Mutex
	due         map[string]bool // the names that have yet to be compared
	unsent      map[string]bool // the names that were changed here, and that etcd has not shown yet
	comparedAll time.Time
}

// overrideFolders are where etcd has them. Beside each is a folder for its horizon, which so is lost with it.
var overrideFolders = map[api.Action]string{api.Block: "_fleet/block/", api.Limit: "_limits/limit/"}

const horizonKey = "version"

func newSharedOverrides(action api.Action, m *etcd.Mirror, relay *control.Relay) *sharedOverrides {
	folder := overrideFolders[action]
	return &sharedOverrides{
		action: action, relay: relay, mirror: m, due: map[string]bool{}, unsent: map[string]bool{},
		keys:    etcd.NewTable[api.Override](m, folder),
		horizon: etcd.NewTable[int64](m, strings.TrimSuffix(folder, "/")+"-forgotten/"),
	}
}

func (s *sharedOverrides) run(ctx context.Context) {
	s.mirror.Changed.Each(ctx, func() { s.merge(ctx, nil) })
}

// merge compares what is due, and these too. It reports whether etcd then has the relay's last word on all.
func (s *sharedOverrides) merge(ctx context.Context, own []api.Override) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	addNames(own, s.due)
	addNames(own, s.unsent)
	if s.mirror.Lost() > 0 {
		return false
	}
	changed := s.keys.TakeChanged()
	maps.Copy(s.due, changed)
	if changed == nil || time.Since(s.comparedAll) > time.Hour {
		s.comparedAll = time.Now()
		addNames(s.relay.Overrides.All(s.action), s.due)
		for name := range s.keys.All() {
			s.due[name] = true
		}
	}
	writes := s.compare()
	clear(s.due)
	if s.writeAll(ctx, writes) == nil {
		return true
	}
	for _, w := range writes {
		s.due[w.name] = true
	}
	return false
}

func addNames(all []api.Override, to map[string]bool) {
	for i := range all {
		if all[i].IsShared() {
			to[all[i].Subscriber.String()] = true
		}
	}
}

// A write changes one entry, if that is still as it was seen.
type write struct {
	name     string
	op       etcd.Op
	revision int64
}

// compare adopts those that are due and that etcd has newer, and returns the writes for those that it has older.
func (s *sharedOverrides) compare() (writes []write) {
	var theirs []api.Override
	agreed := s.relay.Clock.Agreed()
	latest := s.relay.Clock.Latest()
	for name := range s.due {
		e := s.keys.Get(name)
		e.Value.Action = s.action
		subscriber, _ := netip.ParsePrefix(name)
		own := s.relay.Overrides.Shared(s.action, subscriber)
		isNews := overrides.IsNewer(&own, &e.Value) && !overrides.IsForgotten(&own, latest)
		if !isNews {
			delete(s.unsent, name)
		}
		switch {
		case isNews && e.Revision == 0 && !s.unsent[name] && own.Version <= s.horizon.Get(horizonKey).Value:
			// It ended while this relay was away, so long ago that etcd has forgotten the end too.
			theirs = append(theirs, overrides.EndOf(&own, latest))
		case isNews:
			writes = append(writes, write{name, s.keys.Put(name, own, etcd.NoLease), e.Revision})
		case overrides.IsForgotten(&e.Value, agreed):
			writes = append(writes, write{name, s.keys.Delete(name), e.Revision})
		case e.Value.Subscriber.IsValid():
			theirs = append(theirs, e.Value)
		}
	}
	s.relay.Overrides.Adopt(theirs)
	return writes
}

func (s *sharedOverrides) writeAll(ctx context.Context, writes []write) error {
	const perTransaction = 100
	for part := range slices.Chunk(writes, perTransaction) {
		var ops []etcd.Op
		if slices.ContainsFunc(part, func(w write) bool { return w.op.IsDelete() }) {
			ops = append(ops, s.horizon.Put(horizonKey, overrides.Horizon(s.relay.Clock.Agreed()), etcd.NoLease))
		}
		var conditions []etcd.Cmp
		for _, w := range part {
			ops = append(ops, w.op)
			conditions = append(conditions, s.keys.StillAt(w.name, w.revision)...)
		}
		if err := s.mirror.Write(ctx, conditions, ops...); err != nil {
			return err
		}
	}
	return nil
}

// Override blocks or limits some subscribers, or undoes that, on the whole cluster unless the request is local.
func (a *Agent) Override(ctx context.Context, r api.OverrideRequest) (api.Overridden, error) {
	s := a.overrides[r.Action]
	// Another relay may have changed it a moment ago. A new limit does not wait, since etcd would sort them all.
	if (r.Undo || r.Action == api.Block) && s.mirror.Lost() == 0 {
		s.keys.Sync(ctx)
	}
	s.merge(ctx, nil)
	all, err := a.relay.ChangeOverrides(r)
	if err != nil {
		return api.Overridden{}, err
	}
	outcome := api.Overridden{Override: all[0], Count: len(all)}
	if !slices.ContainsFunc(all, func(o api.Override) bool { return o.IsShared() }) {
		return outcome, nil
	}
	isShared := s.merge(context.WithoutCancel(ctx), all)
	s.mirror.Changed.Within(ctx, 2*etcd.Timeout, func() bool {
		isShared = isShared || s.merge(ctx, nil)
		return isShared || s.mirror.Lost() > time.Second
	})
	if !isShared {
		outcome.Warning = "etcd has not taken this, so it holds only at this relay until it does"
	}
	return outcome, nil
}

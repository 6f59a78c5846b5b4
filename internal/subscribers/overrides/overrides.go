// Package overrides keeps the subscribers who are blocked, or have a rate of their own. A change is stored before it
// is put in force, and costs the same however many there are.
//
// In a cluster, the end of an override is an entry too, so that a relay which was away learns of it.
package overrides

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/store/state"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/wait"
)

// most is how many subscribers can have an override of each kind at once, and what to do for more.
var most = map[api.Action]struct {
	count  int
	advice string
}{
	api.Block: {10_000, "use a [[filter]]"},
	api.Limit: {250_000, "give most subscribers a subscriber_rate"},
}

// remembered is how long an entry of the cluster's is kept once it has ended.
const remembered = 30 * 24 * time.Hour

// undone is the Until of an entry that ends an override of the cluster's.
var undone = time.Unix(1, 0).UTC()

func hasEnded(o *api.Override, now time.Time) bool { return !o.Until.IsZero() && !o.Until.After(now) }

// IsForgotten reports whether an entry is of no more use.
func IsForgotten(o *api.Override, now time.Time) bool {
	isStillNews := o.IsShared() && (now.Sub(o.Since) < remembered || now.Sub(o.Until) < remembered)
	return hasEnded(o, now) && !isStillNews
}

// Horizon returns the highest version that an entry can have which is forgotten by now.
func Horizon(now time.Time) int64 { return now.Add(-remembered).UnixMilli() }

// EndOf returns the entry that ends one of the cluster's.
func EndOf(o *api.Override, now time.Time) api.Override {
	return api.Override{
		Action: o.Action, Subscriber: o.Subscriber, Since: now.UTC(), Until: undone, Version: o.Version + 1,
	}
}

// IsNewer reports whether one entry counts for more than another. Every relay must settle a tie in the same way.
func IsNewer(o, than *api.Override) bool {
	return cmp.Or(cmp.Compare(o.Version, than.Version), o.Until.Compare(than.Until),
		cmp.Compare(o.BitsPerSecond, than.BitsPerSecond), cmp.Compare(o.By, than.By),
		cmp.Compare(o.Reason, than.Reason)) > 0
}

// An Enforcer puts overrides in force.
type Enforcer interface {
	// Block takes all who are blocked.
	Block(subscribers []netip.Prefix)
	// Limit takes the rates that have changed, with 0 for a subscriber who no longer has one.
	Limit(changed map[netip.Prefix]uint64)
}

// Options are what a List works with.
type Options struct {
	State       *state.DB
	Clock       *clock.Watch
	Audit       *zap.Logger
	Enforcer    Enforcer
	IsClustered bool
}

// A List is safe for concurrent use.
type List struct {
	options Options
	changed wait.Signal

	mu       sync.Mutex
	sets     map[api.Action]*set
	reviewAt time.Time // when an override next ends, or in an hour, when some may be forgotten
}

// A set is the entries of one action.
type set struct {
	entries map[key]api.Override
	inForce map[netip.Prefix]uint64 // the rate, or for a block, 1

	lengths [129]bool // of the prefixes that it has ever had

	undoneElsewhere map[netip.Prefix]api.Override
}

func newSet() *set {
	return &set{
		entries: map[key]api.Override{}, inForce: map[netip.Prefix]uint64{},
		undoneElsewhere: map[netip.Prefix]api.Override{},
	}
}

// holding returns the narrowest override that holds an address on the access network, or nil.
func (s *set) holding(a netip.Addr, now time.Time) *api.Override {
	for bits := a.BitLen(); bits >= 0; bits-- {
		if !s.lengths[bits] {
			continue
		}
		for _, isShared := range [...]bool{false, true} {
			if o, found := s.entries[key{netip.PrefixFrom(a, bits).Masked(), isShared}]; found && !hasEnded(&o, now) {
				return new(o)
			}
		}
	}
	return nil
}

func (s *set) add(o api.Override) {
	s.entries[key{o.Subscriber, o.IsShared()}] = o
	s.lengths[max(o.Subscriber.Bits(), 0)] = true
}

type key struct {
	subscriber netip.Prefix
	isShared   bool
}

// Read returns the entries that are stored.
func Read(db *state.DB) (all []api.Override, err error) {
	err = db.Each(state.Overrides, func(key string, value []byte) error {
		var o api.Override
		if json.Unmarshal(value, &o) != nil || !slices.Contains(api.Actions, o.Action) {
			return fmt.Errorf("%.100q cannot be read", key)
		}
		all = append(all, o)
		return nil
	})
	return all, err
}

// Blocked returns the subscribers whom the stored entries block now.
func Blocked(db *state.DB) (blocked []netip.Prefix, err error) {
	all, err := Read(db)
	for _, o := range all {
		if o.Action == api.Block && !hasEnded(&o, time.Now()) {
			blocked = append(blocked, o.Subscriber)
		}
	}
	return blocked, err
}

// A Finder returns the narrowest override of an action that holds an address on the access network, or nil.
type Finder func(api.Action, netip.Addr) *api.Override

// FindStored returns a Finder of the stored overrides.
func FindStored(db *state.DB) (Finder, error) {
	all, err := Read(db)
	sets := map[api.Action]*set{api.Block: newSet(), api.Limit: newSet()}
	for _, o := range all {
		sets[o.Action].add(o)
	}
	return func(action api.Action, a netip.Addr) *api.Override { return sets[action].holding(a, time.Now()) }, err
}

// Open puts the stored overrides in force.
func Open(options Options) (*List, error) {
	l := &List{options: options, sets: map[api.Action]*set{}}
	for _, action := range api.Actions {
		l.sets[action] = newSet()
	}
	all, err := Read(options.State)
	l.reviewAt = options.Clock.Earliest()
	l.apply(edit{add: all})
	return l, err
}

// Count returns how many subscribers have such an override in force.
func (l *List) Count(action api.Action) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sets[action].inForce)
}

// Find is a Finder.
func (l *List) Find(action api.Action, a netip.Addr) *api.Override {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.sets[action].inForce) == 0 {
		return nil
	}
	return l.sets[action].holding(a, l.options.Clock.Earliest())
}

// All returns every entry of an action, with those of the cluster that have ended lately.
func (l *List) All(action api.Action) []api.Override {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries := l.sets[action].entries
	return slices.AppendSeq(make([]api.Override, 0, len(entries)), maps.Values(entries))
}

// Active returns those that have not ended, in the order of their subscribers.
func (l *List) Active(action api.Action) []api.Override {
	now := l.options.Clock.Earliest()
	active := slices.DeleteFunc(l.All(action), func(o api.Override) bool { return hasEnded(&o, now) })
	slices.SortFunc(active, func(a, b api.Override) int {
		return cmp.Or(a.Subscriber.Compare(b.Subscriber), cmp.Compare(a.Version, b.Version))
	})
	return active
}

// Shared returns the cluster's entry for a subscriber. If there is none, it is zero.
func (l *List) Shared(action api.Action, subscriber netip.Prefix) api.Override {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sets[action].entries[key{subscriber, true}]
}

// Run ends overrides on time, until ctx ends.
func (l *List) Run(ctx context.Context) {
	l.changed.Each(ctx, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		now := l.options.Clock.Earliest()
		if !l.reviewAt.After(now) {
			l.review(now)
		}
		l.changed.NotifyWithin(min(l.reviewAt.Sub(now), time.Second)) // since the clock may be stepped meanwhile
	})
}

// review ends the overrides whose time is up, and forgets what it may. Hold mu.
func (l *List) review(now time.Time) {
	var e edit
	l.reviewAt = now.Add(time.Hour)
	for _, s := range l.sets {
		for _, o := range s.entries {
			if IsForgotten(&o, now) {
				e.remove = append(e.remove, o)
			} else if !o.Until.IsZero() {
				e.add = append(e.add, o)
			}
		}
	}
	l.apply(e)
	if len(e.remove) > 0 {
		_ = l.options.State.Commit(edit{remove: e.remove}.changes()) // or they are forgotten at the next start
	}
}

// An edit removes some entries, and then adds others.
type edit struct{ remove, add []api.Override }

func (e edit) changes() state.Changes {
	changes := state.Changes{}
	for i := range e.remove {
		changes[state.OverrideKey(&e.remove[i])] = nil
	}
	for i := range e.add {
		changes[state.OverrideKey(&e.add[i])] = &e.add[i]
	}
	return changes
}

// apply makes an edit, and puts it in force. Hold mu.
func (l *List) apply(e edit) {
	for _, o := range e.remove {
		delete(l.sets[o.Action].entries, key{o.Subscriber, o.IsShared()})
	}
	for _, o := range e.add {
		l.sets[o.Action].add(o)
	}
	now := l.options.Clock.Earliest()
	changed := map[api.Action]map[netip.Prefix]uint64{api.Block: {}, api.Limit: {}}
	for _, list := range [][]api.Override{e.remove, e.add} {
		for _, o := range list {
			l.settle(l.sets[o.Action], o.Subscriber, now, changed[o.Action])
		}
	}
	if len(changed[api.Block]) > 0 {
		l.options.Enforcer.Block(slices.Collect(maps.Keys(l.sets[api.Block].inForce)))
	}
	if len(changed[api.Limit]) > 0 {
		l.options.Enforcer.Limit(changed[api.Limit])
	}
}

// settle works out what holds for a subscriber, and adds that to changed if it is new.
func (l *List) settle(s *set, subscriber netip.Prefix, now time.Time, changed map[netip.Prefix]uint64) {
	var holds uint64
	for _, isShared := range [...]bool{true, false} {
		o, found := s.entries[key{subscriber, isShared}]
		if !found || hasEnded(&o, now) {
			continue
		}
		holds = max(o.BitsPerSecond, 1)
		if !o.Until.IsZero() && o.Until.Before(l.reviewAt) {
			l.reviewAt = o.Until
			l.changed.NotifyWithin(o.Until.Sub(now))
		}
	}
	if holds != s.inForce[subscriber] {
		changed[subscriber] = holds
		s.inForce[subscriber] = holds
	}
	if holds == 0 {
		delete(s.inForce, subscriber)
	}
}

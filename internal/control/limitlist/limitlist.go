// Package limitlist keeps the subscribers who have a rate of their own. There may be many, so unlike the blocks they
// are changed in place, and a change costs the same however many there are.
package limitlist

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/blocklist"
)

// MaxLimits is how many subscribers can have a limit at once.
const MaxLimits = 250_000

// A subscriber may have one limit of the cluster's, and one of the relay's own, which then counts.
type key struct {
	subscriber netip.Prefix
	isShared   bool
}

func keyOf(l *api.Limit) key { return key{l.Subscriber, l.IsShared()} }

// A Change removes some entries, and then adds others.
type Change struct {
	Remove []api.Limit `json:"remove,omitempty"`
	Add    []api.Limit `json:"add,omitempty"`
}

// Rates are subscribers' new rates in bits a second, or 0 for those who no longer have a limit.
type Rates = map[netip.Prefix]uint64

// A List is safe for concurrent use.
type List struct {
	mu      sync.Mutex
	journal journal
	entries map[key]api.Limit
	inForce Rates
	nextEnd time.Time // of any in force; zero if none will end
}

// Open reads the list in a folder. If there is none, it is empty. Nothing is in force until Review is called.
func Open(dir string) (*List, error) {
	l := &List{entries: map[key]api.Limit{}, inForce: Rates{}, nextEnd: time.Unix(0, 0)}
	return l, l.journal.read(dir, l.take)
}

func (l *List) take(c *Change) {
	for i := range c.Remove {
		delete(l.entries, keyOf(&c.Remove[i]))
	}
	for i := range c.Add {
		l.entries[keyOf(&c.Add[i])] = c.Add[i]
	}
}

// Count returns how many subscribers are limited.
func (l *List) Count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.inForce)
}

// Active returns the limits that have not ended, in the order of their subscribers.
func (l *List) Active(now time.Time) []api.Limit {
	active := slices.DeleteFunc(l.All(), func(e api.Limit) bool { return blocklist.HasEnded(&e.Block, now) })
	slices.SortFunc(active, func(a, b api.Limit) int { return a.Subscriber.Compare(b.Subscriber) })
	return active
}

// All returns every entry, with those of the cluster that have ended lately.
func (l *List) All() []api.Limit {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.all()
}

func (l *List) all() []api.Limit {
	all := make([]api.Limit, 0, len(l.entries))
	for _, e := range l.entries {
		all = append(all, e)
	}
	return all
}

// Get returns the cluster's entry for a subscriber, or the relay's own. If there is none, it is zero.
func (l *List) Get(subscriber netip.Prefix, isShared bool) api.Limit {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.entries[key{subscriber, isShared}]
}

// Change stores a change, and then makes it.
func (l *List) Change(c *Change, now time.Time) (Rates, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := len(l.inForce)
	for i := range c.Add {
		if l.inForce[c.Add[i].Subscriber] == 0 && c.Add[i].BitsPerSecond > 0 {
			count++
		}
	}
	if count > max(MaxLimits, len(l.inForce)) {
		return nil, api.Errorf(api.Conflict,
			"that would make more than %d limits; undo some, or give most subscribers a subscriber_rate", MaxLimits)
	}
	if err := l.journal.write(c, len(l.entries), l.all); err != nil {
		return nil, api.Errorf(api.DiskFull, "%v, so nothing changed; make room in state_dir", err)
	}
	return l.apply(c, now), nil
}

// Adopt makes a change of another relay's, even if it cannot be stored yet.
func (l *List) Adopt(c *Change, now time.Time) Rates {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.journal.write(c, len(l.entries), l.all) != nil {
		l.journal.isBehind = true // a full disk is a fault of its own, and etcd has them
	}
	return l.apply(c, now)
}

func (l *List) apply(c *Change, now time.Time) Rates {
	l.take(c)
	changed := Rates{}
	for _, e := range slices.Concat(c.Remove, c.Add) {
		l.enforce(e.Subscriber, now, changed)
	}
	return changed
}

// enforce works out a subscriber's rate, and adds that to changed if it is new.
func (l *List) enforce(subscriber netip.Prefix, now time.Time, changed Rates) {
	var rate uint64
	for _, isShared := range [...]bool{true, false} {
		e, found := l.entries[key{subscriber, isShared}]
		if !found || blocklist.HasEnded(&e.Block, now) {
			continue
		}
		rate = e.BitsPerSecond
		if !e.Until.IsZero() && (l.nextEnd.IsZero() || e.Until.Before(l.nextEnd)) {
			l.nextEnd = e.Until
		}
	}
	if rate != l.inForce[subscriber] {
		changed[subscriber] = rate
		l.inForce[subscriber] = rate
	}
	if rate == 0 {
		delete(l.inForce, subscriber)
	}
}

// Review ends the limits whose time is up. It costs nothing until one is.
func (l *List) Review(now time.Time) Rates {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.nextEnd.IsZero() || l.nextEnd.After(now) {
		return nil
	}
	l.nextEnd = time.Time{}
	changed := Rates{}
	for k, e := range l.entries {
		if blocklist.IsForgotten(&e.Block, now) {
			delete(l.entries, k)
		}
		l.enforce(k.subscriber, now, changed)
	}
	return changed
}

package history

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/rules"
)

// A Search asks what bears on a span of time.
type Search struct {
	From, Until time.Time
	// Table is called with each version of the rules that held then, and returns the addresses that matter in it.
	Table func(*rules.Table) []netip.Addr
	// Matches picks among all the bindings that there ever were, or if IPv4 is set, among those of that address.
	Matches func(*bindings.Record) bool
	IPv4    netip.Addr
}

// An Outline is the answer. It does not say who held what, but which questions would tell.
type Outline struct {
	Bindings []bindings.Record
	Changes  []time.Time                // of the rules, and of whether the relay was recording
	ByIPv4   map[netip.Addr][]time.Time // the changes to the bindings of each address that matters
}

// An outliner holds the lock for one step at a time, since a search may go through millions of bindings.
type outliner struct {
	*History
	*Search
	lock sync.Locker
	buckets
	Outline Outline
	isFound map[bindings.Record]bool
}

// Outline makes a search. The lock is as for Answer.
func (h *History) Outline(lock sync.Locker, s *Search) (Outline, error) {
	o := &outliner{History: h, Search: s, lock: lock, isFound: map[bindings.Record]bool{}}
	o.Outline.ByIPv4 = map[netip.Addr][]time.Time{}
	for _, step := range []func() error{o.findRules, o.findBindings, o.findChanges} {
		if err := step(); err != nil {
			return Outline{}, unknown("the history cannot be read: %v", err)
		}
	}
	return o.Outline, nil
}

func (o *outliner) view(f func() error) error {
	o.lock.Lock()
	defer o.lock.Unlock()
	return o.guard(func() error {
		return o.db.View(func(tx *bbolt.Tx) error {
			o.buckets = buckets{tx.Bucket(domainsBucket), tx.Bucket(boundBucket), tx.Bucket(pastBucket)}
			return f()
		})
	})
}

// timesOf returns each time that a stamp may stand for. The stamp itself is one, as long as the clock is right.
func (h *History) timesOf(stamp int64) []time.Time {
	all := []time.Time{time.Unix(0, stamp)}
	for index, b := range h.boots {
		if stamp < b.first() || stamp > b.last() {
			continue
		}
		all = all[:0]
		for _, offset := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(h.offsets(index)...)))) {
			all = append(all, time.Unix(0, stamp-b.Shift+offset))
		}
	}
	return all
}

func (o *outliner) appendTimes(list []time.Time, stamps ...int64) []time.Time {
	for _, stamp := range stamps {
		for _, t := range o.timesOf(stamp) {
			if t.After(o.From) && t.Before(o.Until) {
				list = append(list, t)
			}
		}
	}
	return list
}

func (o *outliner) findRules() error {
	var versions []unbuiltTable
	err := o.view(func() error {
		changes := o.appendTimes([]time.Time{o.clock().Wall.Add(-o.keep)}, o.began, o.version1End)
		for _, b := range o.boots {
			for i := range b.Settings {
				changes = o.appendTimes(changes, b.stampsOf(i).From, b.stampsOf(i).To)
			}
			for _, s := range b.Spans {
				changes = o.appendTimes(changes, s.From, s.To)
			}
		}
		err := o.domains.ForEach(func(key, value []byte) error {
			from := int64(be.Uint64(key))
			times := o.timesOf(from)
			changes = o.appendTimes(changes, from)
			if !slices.ContainsFunc(times, o.From.Before) {
				versions = nil // those before it had ended
			}
			if slices.ContainsFunc(times, o.Until.After) {
				versions = append(versions, unbuiltTable{from, o.version, bytes.Clone(value)})
			}
			return nil
		})
		o.Outline.Changes = changes
		return err
	})
	for i := 0; i < len(versions) && err == nil; i++ {
		var t *rules.Table
		if t, err = versions[i].build(); err == nil {
			for _, address := range o.Table(t) {
				o.Outline.ByIPv4[address] = nil
			}
		}
	}
	return err
}

func (o *outliner) consider(r *bindings.Record) {
	if !o.Matches(r) {
		return
	}
	holding := bindings.Record{Binding: r.Binding, Domain: r.Domain}
	if !o.isFound[holding] {
		o.isFound[holding] = true
		o.Outline.Bindings = append(o.Outline.Bindings, holding)
		o.Outline.ByIPv4[netip.AddrFrom4(r.IPv4)] = nil
	}
}

// A pass goes through one bucket from an address on, and asks goesOn before each of its entries.
type pass func(from [4]byte, goesOn func(ip [4]byte) bool) error

// findBindings reads the present before the logs, so that it misses no binding which is removed meanwhile.
func (o *outliner) findBindings() error {
	var r bindings.Record
	var damage error
	take := func(key bindings.Key, value []byte) {
		if len(value) > 0 && damage == nil {
			if damage = store.Decode(&r, key[:], value); damage == nil {
				o.consider(&r)
			}
		}
	}
	removed := func(e *store.Event) { take(e.Key, e.Removed) }
	inLog := func(goesOn func([4]byte) bool) func(*store.Event) bool {
		return func(e *store.Event) bool {
			removed(e)
			return goesOn([4]byte(e.Key[:]))
		}
	}
	passes := []pass{
		func(from [4]byte, goesOn func([4]byte) bool) error {
			cursor := o.inConfig.Cursor()
			for ip, packed := cursor.Seek(from[:]); ip != nil && goesOn([4]byte(ip)); ip, packed = cursor.Next() {
				for key, value := range (address{[4]byte(ip), packed}).all {
					take(key, value)
				}
			}
			return nil
		},
		func(from [4]byte, goesOn func([4]byte) bool) error {
			return o.store.Each(bindings.KeyOf(&rules.Binding{IPv4: from}), func(stored *bindings.Record) bool {
				o.consider(stored)
				return goesOn(stored.IPv4)
			})
		},
		func(from [4]byte, goesOn func([4]byte) bool) error {
			return store.Log{Bucket: o.past}.From(from, removed, inLog(goesOn))
		},
		func(from [4]byte, goesOn func([4]byte) bool) error {
			return o.store.PastFrom(from, removed, inLog(goesOn))
		},
	}
	for _, p := range passes {
		if err := o.inSteps(p); err != nil {
			return err
		}
	}
	return damage
}

func (o *outliner) inSteps(p pass) error {
	const addressesAtOnce = 256
	var from [4]byte
	if o.IPv4.Is4() {
		from = o.IPv4.As4()
	}
	for isCut := true; isCut; {
		isCut = false
		addresses := 0
		err := o.view(func() error {
			return p(from, func(ip [4]byte) bool {
				if ip == from {
					return true
				}
				from = ip
				addresses++
				isCut = addresses == addressesAtOnce
				return !isCut && !o.IPv4.IsValid()
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *outliner) findChanges() error {
	for address := range o.Outline.ByIPv4 {
		if !address.Is4() {
			continue
		}
		var changes []time.Time
		visit := func(e *store.Event) bool {
			changes = o.appendTimes(changes, e.At, e.Earliest)
			return true
		}
		err := o.view(func() error {
			errConfig := store.Log{Bucket: o.past}.Each(address.As4(), 0, visit)
			return cmp.Or(errConfig, o.store.Past(address.As4(), 0, visit))
		})
		if err != nil {
			return err
		}
		o.Outline.ByIPv4[address] = slices.CompactFunc(changes, time.Time.Equal)
	}
	return nil
}

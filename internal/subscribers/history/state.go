package history

import (
	"bytes"
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/rules"
)

// A state is how a query's address and port stood at one stamp.
type state struct {
	*query
	stamp   int64
	version int64 // the stamp from which the rules held
	rules   *rules.Table
	binding *bindings.Record
	bound   *rules.Subscriber // its holder
	events  []int64           // the stamps, if they are near, at which a binding with the port came or went
	changed int64             // the stamp of the nearest change, if one is near
	missed  span              // if the stamp is in a time during which the binding changed unseen
}

func (q *query) stateAt(stamp int64) (s *state, err error) {
	s = &state{query: q, stamp: stamp}
	if s.rules, s.version, err = q.rulesAt(stamp); err != nil {
		return nil, err
	}
	if !q.ip.Is4() {
		return s, nil
	}
	if err := s.findBinding(q.configLog(), s.eachInConfig); err != nil {
		return s, err
	}
	if err := s.findBinding(q.store.Past, s.eachInStore); err != nil || s.binding == nil {
		return s, err
	}
	s.bound = new(s.domain(s.binding.Domain).SubscriberOf(&s.binding.Binding))
	return s, nil
}

// rulesAt returns the table of the domains that held at a stamp, and the stamp from which they did.
func (q *query) rulesAt(stamp int64) (t *rules.Table, from int64, err error) {
	cursor := q.domains.Cursor()
	var key, value []byte
	if later, _ := cursor.Seek(number(stamp + 1)); later == nil {
		key, value = cursor.Last()
	} else {
		key, value = cursor.Prev()
	}
	if key == nil {
		return nil, 0, unknown("the history has no config of that time")
	}
	from = int64(be.Uint64(key))
	cached, _ := q.tables.Get(from)
	t = cmp.Or(q.built[from], cached)
	if t == nil {
		return nil, 0, &unbuiltTable{from: from, fileVersion: q.version, value: bytes.Clone(value)}
	}
	if cached == nil {
		q.tables.Add(from, t)
	}
	q.built[from] = t
	return t, from, nil
}

// subscribers returns whom a table gives the query's address and port, on either side.
func (q *query) subscribers(t *rules.Table) []rules.Subscriber {
	if q.ip.Is4() && t.Find(rules.AddrFrom(q.ip), q.port).Miss != rules.Found && !t.HasIPv4Tunnels() {
		return nil // which spares the wording of two refusals
	}
	if s, err := t.Holder(q.ip, q.port); err == nil {
		return []rules.Subscriber{s}
	}
	all, _ := t.Delegation(netip.PrefixFrom(q.ip, q.ip.BitLen()))
	return all
}

// areAlike leaves the customer out, since a binding that is given a name keeps its holder.
func areAlike(a, b []rules.Subscriber) bool {
	return slices.EqualFunc(a, b, func(x, y rules.Subscriber) bool {
		return x.Outer == y.Outer && x.Inner == y.Inner && x.Ports == y.Ports
	})
}

func (s *state) hasHolderOf(other *state) bool { return areAlike(s.holders(), other.holders()) }

func (s *state) holders() []rules.Subscriber {
	switch {
	case s.bound == nil:
		return s.subscribers(s.rules)
	case s.port == rules.NoPort && s.bound.Ports.Length > 0:
		return nil
	}
	return []rules.Subscriber{*s.bound}
}

func (s *state) holder() string {
	switch all := s.holders(); {
	case len(all) == 0:
		return "nobody"
	case all[0].Outer.IsSingleIP():
		return all[0].Outer.Addr().String()
	default:
		return all[0].Outer.String()
	}
}

func (s *state) noteChange(stamp int64) {
	distance := func(t int64) time.Duration { return time.Duration(t - s.stamp).Abs() }
	if distance(stamp) <= near && (s.changed == 0 || distance(stamp) < distance(s.changed)) {
		s.changed = stamp
	}
}

// noteChangesOfBindings notes the nearest of a state's events that gave the port to another.
func (q *query) noteChangesOfBindings(s *state) error {
	const mostCompared = 16
	distance := func(stamp int64) time.Duration { return time.Duration(stamp - s.stamp).Abs() }
	slices.SortFunc(s.events, func(a, b int64) int { return cmp.Compare(distance(a), distance(b)) })
	for i, stamp := range slices.Compact(s.events) {
		beyond := stamp
		if stamp <= s.stamp {
			beyond--
		}
		other, err := q.stateAt(beyond)
		if errors.As(err, new(*unbuiltTable)) {
			return err
		}
		isKnown := err == nil && i < mostCompared
		if !isKnown || !other.hasHolderOf(s) {
			s.noteChange(stamp)
			break
		}
	}
	return nil
}

// noteChangesOfRules notes if the domains just before or after a state's gave the port to another.
func (q *query) noteChangesOfRules(s *state) error {
	compare := func(change, other int64) error {
		if time.Duration(change-s.stamp).Abs() > near {
			return nil
		}
		t, _, err := q.rulesAt(other)
		if err == nil && !areAlike(q.subscribers(t), q.subscribers(s.rules)) {
			s.noteChange(change)
		}
		return err
	}
	cursor := q.domains.Cursor()
	if first, _ := cursor.First(); int64(be.Uint64(first)) < s.version {
		if err := compare(s.version, s.version-1); err != nil {
			return err
		}
	}
	if next, _ := cursor.Seek(number(s.version + 1)); next != nil {
		return compare(int64(be.Uint64(next)), int64(be.Uint64(next)))
	}
	return nil
}

// A log visits the events of an address from a stamp on.
type log func(ip [4]byte, from int64, visit func(*store.Event) bool) error

func (q *query) configLog() log { return store.Log{Bucket: q.past}.Each }

func (s *state) eachInConfig(visit func(*bindings.Record) bool) error {
	ip := s.ip.As4()
	for key, value := range (address{ip, s.inConfig.Get(ip[:])}).all {
		var r bindings.Record
		if err := store.Decode(&r, key[:], value); err != nil || !visit(&r) {
			return err
		}
	}
	return nil
}

func (s *state) eachInStore(visit func(*bindings.Record) bool) error {
	ip := s.ip.As4()
	return s.store.Each(bindings.Key{ip[0], ip[1], ip[2], ip[3]}, func(r *bindings.Record) bool {
		return r.IPv4 == ip && visit(r)
	})
}

func (s *state) domain(name string) *rules.Domain {
	if d := s.rules.Domain(name); d != nil && d.Mode.HasBindings() {
		return d
	}
	return nil
}

// covers reports whether a binding has the port, in a domain.
func (q *query) covers(key bindings.Key, d *rules.Domain) bool {
	b := key.Binding()
	offset := d.PSIDOffset
	if b.PSIDLength == 0 || q.port == rules.NoPort {
		return true
	}
	isExcluded := offset > 0 && q.port>>(16-offset) == 0
	return !isExcluded && uint16(q.port<<offset)>>(16-b.PSIDLength) == b.PSID
}

func (s *state) mayCover(key bindings.Key) bool {
	domains := s.rules.Domains()
	for i := range domains {
		if d := &domains[i]; s.covers(key, d) && d.Mode.HasBindings() {
			return true
		}
	}
	return false
}

// findBinding finds the holder among some bindings. It is the first that was removed after the stamp and not added
// after it, or failing that, one that is still there and was not added after it.
func (s *state) findBinding(past log, present func(func(*bindings.Record) bool) error) error {
	var damage error
	var holder *bindings.Record
	younger := map[bindings.Key]bool{}
	consider := func(r *bindings.Record) bool {
		key := bindings.KeyOf(&r.Binding)
		if d := s.domain(r.Domain); d != nil && s.covers(key, d) && !younger[key] {
			holder = new(*r)
		}
		return holder == nil
	}
	err := past(s.ip.As4(), s.stamp-int64(near), func(e *store.Event) bool {
		if !s.mayCover(e.Key) {
			return true
		}
		var r bindings.Record
		if time.Duration(e.At-s.stamp).Abs() <= near {
			s.events = append(s.events, e.At)
		}
		switch {
		case e.At <= s.stamp:
		case e.Earliest != 0 && e.Earliest < s.stamp:
			s.missed = span{e.Earliest, e.At}
		case len(e.Removed) == 0:
			younger[e.Key] = true
		default:
			if damage = store.Decode(&r, e.Key[:], e.Removed); damage == nil {
				consider(&r)
			}
		}
		return damage == nil && holder == nil
	})
	if err == nil && damage == nil && holder == nil {
		err = present(consider)
	}
	s.binding = cmp.Or(s.binding, holder)
	return cmp.Or(err, damage)
}

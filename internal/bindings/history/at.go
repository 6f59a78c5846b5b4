package history

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
	"softwired/rules"
)

// near is how close to a change of holder a time must be for an answer to say so. Clocks differ by that much.
const near = 5 * time.Minute

// ErrUnknown is the kind of error for a time that the history does not cover.
var ErrUnknown = errors.New("unknown")

// A Moment is the past, as far as one address and port goes.
type Moment struct {
	Table   *rules.Table // the rules as they were, and the binding that had the port, if one did
	Changed time.Time    // the nearest change of holder, if there is one within a few minutes
	Expired time.Time    // when that binding's lease had run out, if it had
}

// cachedTable is the table of one version of the domains.
type cachedTable struct {
	from  int64
	table *rules.Table
}

func formatTime(nanoseconds int64) string {
	return time.Unix(0, nanoseconds).UTC().Format(time.RFC3339)
}

// At returns how things stood at a time for an address of either side, and a port or rules.NoPort.
func (h *History) At(ip netip.Addr, port int, at, now time.Time) (m Moment, err error) {
	switch began := max(h.beginning(now), now.Add(-h.keep).UnixNano()); {
	case at.After(now.Add(time.Minute)):
		return m, bindings.Refuse(ErrUnknown, "unknown: %s is in the future; check its time zone",
			at.UTC().Format(time.RFC3339))
	case at.Before(time.Unix(0, began)):
		return m, bindings.Refuse(ErrUnknown, "unknown: the history begins at %s", formatTime(began))
	case len(h.unwritten) > 0 && at.UnixNano() >= h.unwritten[0].at:
		return m, bindings.Refuse(ErrUnknown,
			"unknown: the history ends at %s, since it cannot be written; check the disk",
			formatTime(h.unwritten[0].at))
	}
	q := &query{ip: ip, port: port, at: at.UnixNano()}
	err = guard(func() error { return h.db.View(func(tx *bbolt.Tx) error { return h.answer(tx, q) }) })
	if q.changed != 0 {
		m.Changed = time.Unix(0, q.changed)
	}
	m.Table = q.table
	if err != nil || q.holder == nil {
		return m, err
	}
	if q.holder.Expires != 0 && q.holder.Expires < at.Unix() {
		m.Expired = time.Unix(q.holder.Expires, 0)
	}
	d := *q.domain(q.holder.Domain)
	d.Bindings = []rules.Binding{q.holder.Binding}
	d.IPv4Pools = nil
	m.Table, err = rules.Build([]rules.Domain{d})
	return m, err
}

// A query is being answered.
type query struct {
	ip      netip.Addr
	port    int
	at      int64
	table   *rules.Table
	holder  *bindings.Record
	changed int64
}

func (q *query) noteChange(at int64) {
	distance := func(t int64) time.Duration { return time.Duration(t - q.at).Abs() }
	if distance(at) <= near && (q.changed == 0 || distance(at) < distance(q.changed)) {
		q.changed = at
	}
}

func (h *History) answer(tx *bbolt.Tx, q *query) error {
	if err := h.findRules(tx.Bucket(domainsBucket), q); err != nil || !q.ip.Is4() {
		return err
	}
	ip := q.ip.As4()
	errConfig := q.findHolder(store.Log{Bucket: tx.Bucket(pastBucket)}.Each,
		func(visit func(*bindings.Record) bool) error {
			for key, value := range (address{ip, tx.Bucket(boundBucket).Get(ip[:])}).all {
				var r bindings.Record
				if err := store.Decode(&r, key[:], value); err != nil || !visit(&r) {
					return err
				}
			}
			return nil
		})
	return cmp.Or(errConfig, q.findHolder(h.store.Past, func(visit func(*bindings.Record) bool) error {
		return h.store.Each(bindings.Key{ip[0], ip[1], ip[2], ip[3]}, func(r *bindings.Record) bool {
			return r.IPv4 == ip && visit(r)
		})
	}))
}

// findRules finds the domains of the time, and notes if those just before or after gave the port to another.
func (h *History) findRules(versions *bbolt.Bucket, q *query) (err error) {
	cursor := versions.Cursor()
	key, _ := cursor.Seek(number(q.at + 1))
	next := bytes.Clone(key)
	if key == nil {
		key, _ = cursor.Last()
	} else {
		key, _ = cursor.Prev()
	}
	if key == nil {
		return bindings.Refuse(ErrUnknown, "unknown: the history has no config of that time")
	}
	from := int64(be.Uint64(key))
	if h.cachedTable.from != from {
		if q.table, err = h.build(versions.Get(key)); err != nil {
			return err
		}
		h.cachedTable = cachedTable{from, q.table}
	}
	q.table = h.cachedTable.table

	holder := func(t *rules.Table) netip.Prefix {
		s, _ := t.Holder(q.ip, q.port)
		return s.Outer
	}
	previous, _ := cursor.Prev()
	for _, other := range [][2][]byte{{previous, key}, {next, next}} { // a version, and the time of the change
		if other[0] == nil || time.Duration(int64(be.Uint64(other[1]))-q.at).Abs() > near {
			continue
		}
		t, err := h.build(versions.Get(other[0]))
		if err != nil {
			return err
		}
		if holder(t) != holder(q.table) {
			q.noteChange(int64(be.Uint64(other[1])))
		}
	}
	return nil
}

func (h *History) build(value []byte) (*rules.Table, error) {
	domains, err := h.decodeDomains(value)
	if err != nil {
		return nil, fmt.Errorf("the history is damaged: %w; move history.db away", err)
	}
	return rules.Build(domains)
}

func (q *query) domain(name string) *rules.Domain {
	domains := q.table.Domains()
	if at := slices.IndexFunc(domains, func(d rules.Domain) bool {
		return d.Name == name && d.Mode.HasBindings()
	}); at >= 0 {
		return &domains[at]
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

func (q *query) mayCover(key bindings.Key) bool {
	return slices.ContainsFunc(q.table.Domains(), func(d rules.Domain) bool {
		return d.Mode.HasBindings() && q.covers(key, &d)
	})
}

// findHolder finds the holder among some bindings. It is the first that was removed after the time and not added
// after it, or failing that, one that is still there and was not added after it.
func (q *query) findHolder(
	past func([4]byte, int64, func(*store.Event) bool) error,
	present func(func(*bindings.Record) bool) error,
) error {
	var failed error
	var holder *bindings.Record
	younger := map[bindings.Key]bool{}
	consider := func(r *bindings.Record) bool {
		key := bindings.KeyOf(&r.Binding)
		if d := q.domain(r.Domain); d != nil && !younger[key] && q.covers(key, d) {
			holder = new(*r)
		}
		return holder == nil
	}
	err := past(q.ip.As4(), q.at-int64(near), func(e *store.Event) bool {
		if !q.mayCover(e.Key) {
			return true
		}
		var r bindings.Record
		q.noteChange(e.At)
		switch {
		case e.At <= q.at || holder != nil:
		case e.Earliest != 0 && e.Earliest < q.at:
			failed = bindings.Refuse(ErrUnknown,
				"unknown: the holder changed between %s and %s, while this relay was out of touch; ask another",
				formatTime(e.Earliest), formatTime(e.At))
		case len(e.Removed) == 0:
			younger[e.Key] = true
		default:
			if failed = store.Decode(&r, e.Key[:], e.Removed); failed == nil {
				consider(&r)
			}
		}
		return failed == nil && holder == nil
	})
	if err == nil && failed == nil && holder == nil {
		err = present(consider)
	}
	q.holder = cmp.Or(q.holder, holder)
	return cmp.Or(err, failed)
}

package history

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/sys/clock"
	"softwired/rules"
)

// near is how close to a change of holder a time must be for an answer to say so. Clocks differ by that much.
const near = 5 * time.Minute

func unknown(format string, args ...any) error {
	return api.Errorf(api.Unknown, "unknown: "+format, args...)
}

// A Future is the error for a time that has yet to come.
type Future struct{ error }

func (f Future) Unwrap() error { return f.error }

// A Moment is the past, as far as one address and port goes.
type Moment struct {
	Table *rules.Table // the rules as they were
	// Bound is the holder of the binding that had the port, if one did. With no port, it is any of the address's.
	Bound    *rules.Subscriber
	Customer string    // of that binding
	Changed  time.Time // the nearest change of holder, if there is one within a few minutes
	Expired  time.Time // when that binding's lease had run out, if it had

	Sharers []bindings.Record // all the bindings of the address, if the question had no port
}

func formatTime(nanoseconds int64) string {
	return time.Unix(0, nanoseconds).UTC().Format(time.RFC3339)
}

// A Question is about a time, an address of either side, and a port or rules.NoPort.
type Question struct {
	IP   netip.Addr
	Port int
	At   time.Time

	// The answer.
	Moment
	Err error
}

// Answer answers some questions. It holds the lock that guards the history and its store for a few of them at a
// time, and not while it builds a table, which can take a second.
func (h *History) Answer(lock sync.Locker, questions []Question) {
	const atATime = 256
	q := &query{History: h, built: map[int64]*rules.Table{}}
	for len(questions) > 0 {
		lock.Lock()
		answered, needed := q.try(questions[:min(len(questions), atATime)])
		lock.Unlock()
		questions = questions[answered:]
		if answered > 0 {
			clear(q.built)
		}
		if needed == nil {
			continue
		}
		q.built[needed.from], questions[0].Err = needed.build()
		if questions[0].Err != nil {
			questions = questions[1:]
		}
	}
}

// A query is being answered.
type query struct {
	*History
	ip    netip.Addr
	port  int
	built map[int64]*rules.Table
	buckets
}

type buckets struct{ domains, inConfig, past *bbolt.Bucket }

// try answers questions until one needs a table, and returns how many it answered.
func (q *query) try(questions []Question) (answered int, needed *unbuiltTable) {
	now := q.clock()
	answerAll := func() {
		for ; answered < len(questions); answered++ {
			next := &questions[answered]
			q.ip, q.port = next.IP, next.Port
			next.Err = q.checkRange(now, next.At)
			if next.Err == nil {
				next.Moment, next.Err = q.answer(next.At.UnixNano())
			}
			if next.Err != nil && errors.As(next.Err, &needed) {
				break
			}
		}
	}
	err := q.guard(func() error {
		return q.db.View(func(tx *bbolt.Tx) error {
			q.buckets = buckets{tx.Bucket(domainsBucket), tx.Bucket(boundBucket), tx.Bucket(pastBucket)}
			return q.store.Hold(answerAll)
		})
	})
	if damage := cmp.Or(q.file.Check(q.path), q.store.Check(), err); damage != nil {
		for i := range questions {
			questions[i].Moment = Moment{}
			questions[i].Err = unknown("the history cannot be read: %v", damage)
		}
		return len(questions), nil
	}
	return answered, needed
}

// checkRange refuses a time that is in the future or too long ago, by every offset that the clock may have.
func (q *query) checkRange(now clock.Reading, at time.Time) error {
	offsets := []int64{now.Offset()}
	if q.current != nil {
		offsets = append(offsets, q.current.Offsets(patience)[len(q.current.Settings)-1]...)
	}
	oldest := slices.Min(offsets) + int64(now.Uptime-q.keep)
	if at.After(time.Unix(0, slices.Max(offsets)).Add(now.Uptime + time.Minute)) {
		return Future{unknown("%s is in the future; check its time zone", at.UTC().Format(time.RFC3339))}
	}
	if at.Before(time.Unix(0, oldest)) {
		_, first := q.edgesAround(0)
		return unknown("the history begins at %s", formatTime(max(oldest, first.at)))
	}
	return nil
}

func (q *query) answer(at int64) (Moment, error) {
	stamps, isCovered := q.place(at)
	if !isCovered {
		return Moment{}, q.explainGap(at, stamps)
	}
	s, err := q.stateAt(stamps.From)
	if err != nil {
		return Moment{}, err
	}
	toTime := at - stamps.From
	if s.missed != (span{}) {
		return Moment{}, q.between(s.missed, "the holder changed between %s and %s, while this relay was out of touch",
			formatTime(s.missed.From+toTime), formatTime(s.missed.To+toTime))
	}
	if err := q.checkSteady(stamps, s); err != nil {
		return Moment{}, err
	}
	m := Moment{Table: s.rules, Bound: s.bound}
	if s.binding != nil {
		m.Customer = s.binding.Customer
	}
	if s.binding != nil && s.binding.Expires != 0 && s.binding.Expires < time.Unix(0, at).Unix() {
		m.Expired = time.Unix(s.binding.Expires, 0)
	}
	if q.port == rules.NoPort && s.binding != nil {
		if m.Sharers, err = s.sharers(); err != nil {
			return Moment{}, err
		}
	}
	if err := cmp.Or(q.noteChangesOfBindings(s), q.noteChangesOfRules(s)); err != nil {
		return Moment{}, err
	}
	if s.changed != 0 {
		m.Changed = time.Unix(0, s.changed+toTime)
	}
	return m, nil
}

// checkSteady checks that one holder had the port at all of some stamps, given how it stood at the first.
func (q *query) checkSteady(stamps span, first *state) error {
	const most = 16
	if stamps.From == stamps.To {
		return nil
	}
	changes, err := q.changesIn(stamps, most+1)
	for i, stamp := range changes {
		s, err := q.stateAt(stamp)
		if err != nil {
			return err
		}
		if i == most || s.missed != (span{}) || !s.hasHolderOf(first) {
			return q.between(stamps, "this relay's clock was stepped, so it cannot place that time to within %v, "+
				"and the holder changed meanwhile", time.Duration(stamps.To-stamps.From).Round(time.Second))
		}
	}
	return err
}

// changesIn returns some of the stamps at which the holder may have changed, and the last of the span.
func (q *query) changesIn(stamps span, most int) (changes []int64, err error) {
	cursor := q.domains.Cursor()
	for key, _ := cursor.Seek(number(stamps.From + 1)); key != nil && stamps.holds(int64(be.Uint64(key))); {
		changes = append(changes, int64(be.Uint64(key)))
		key, _ = cursor.Next()
	}
	if q.ip.Is4() {
		table, _, errTable := q.rulesAt(stamps.From)
		if errTable != nil {
			return nil, errTable
		}
		s := &state{query: q, rules: table}
		rulesChange := len(changes) > 0
		visit := func(e *store.Event) bool {
			if stamps.holds(e.At) && (rulesChange || s.mayCover(e.Key)) {
				changes = append(changes, e.At)
			}
			return e.At <= stamps.To && len(changes) < most
		}
		if err = q.configLog()(q.ip.As4(), stamps.From+1, visit); err == nil {
			err = q.store.Past(q.ip.As4(), stamps.From+1, visit)
		}
	}
	return append(changes, stamps.To), err
}

// explainGap says why a time is not covered. stamps are those that it may stand for, if any.
func (q *query) explainGap(at int64, stamps span) error {
	before, after := q.edgesAround(at)
	around := span{before.stamp, after.stamp}
	switch {
	case stamps.To-stamps.From > int64(5*time.Second):
		return unknown("this relay's clock was stepped, so it cannot place that time to within %v",
			time.Duration(stamps.To-stamps.From).Round(time.Second))
	case before.at == 0 && after.at == 0:
		return unknown("this relay has recorded nothing yet")
	case before.at == 0:
		return q.between(around, "the history begins at %s", formatTime(after.at))
	case after.at == 0:
		return q.between(around, "this relay has not been recording since %s", formatTime(before.at))
	}
	return q.between(around, "this relay was not recording between %s and %s",
		formatTime(before.at), formatTime(after.at))
}

// between returns an error of kind api.Unknown that names the holders at two stamps, of which either may be 0.
func (q *query) between(stamps span, format string, args ...any) error {
	parts := []string{fmt.Sprintf(format, args...)}
	for i, stamp := range []int64{stamps.From, stamps.To} {
		if stamp == 0 {
			continue
		}
		s, err := q.stateAt(stamp)
		if errors.As(err, new(*unbuiltTable)) {
			return err
		}
		if err == nil && s.missed == (span{}) {
			parts = append(parts, fmt.Sprintf("the holder %s was %s", [...]string{"before", "after"}[i], s.holder()))
		}
	}
	return unknown("%s", strings.Join(parts, "; "))
}

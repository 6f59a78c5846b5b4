// Package sessions says who had a prefix when, by the operator's own records: Kea's lease files and forensic log, and
// FreeRADIUS's detail files and radacct table. It reads them once for all questions, and keeps only the records
// that bear on one.
package sessions

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"sort"
	"strings"
	"time"
)

// margin is how many seconds the clocks of the records and of a report may differ by.
const margin = 10

const never = math.MaxInt64 / 2

// A span is Unix seconds, with both ends included. It is empty if it ends before it starts.
type span struct{ from, until int64 }

var nothing = span{never, -never}

func (s span) touches(o span) bool   { return s.from <= o.until && o.from <= s.until }
func (s span) holds(o span) bool     { return s.from <= o.from && o.until <= s.until }
func (s span) widened(by int64) span { return span{s.from - by, s.until + by} }

// A source is a kind of server. Each has its own names for people, so their records are judged apart.
type source uint8

const (
	radius source = iota
	kea
)

// A record is one lease or session.
type record struct {
	prefix   netip.Prefix
	name     string // of a user, or a DUID; empty for a release, which only ends the leases before it
	detail   string // what else it says of whose it is
	possible span
	sure     span
	doubt    string // why it is not sure for as long as it is possible
	source   source
	place
}

type place struct {
	file *string
	line int
}

func (p place) String() string { return fmt.Sprintf("%s, line %d", *p.file, p.line) }

// A Question asks who had an address on the access network, at a time or from one until another.
type Question struct {
	Address     netip.Addr
	From, Until time.Time
}

func (q *Question) moments() span { return span{q.From.Unix(), max(q.Until.Unix(), q.From.Unix())} }
func (q *Question) span() span    { return q.moments().widened(margin) }

// A watch is the questions about one address, and the records that bear on them.
type watch struct {
	address  netip.Addr
	times    []span // in order, and apart
	records  []record
	releases []record // for each of the times, the last that came before it; nil while there is none
}

func (w *watch) add(r *record) {
	next := sort.Search(len(w.times), func(i int) bool { return w.times[i].until >= r.possible.from })
	switch {
	case next == len(w.times):
	case w.times[next].touches(r.possible):
		w.records = append(w.records, *r)
	case r.name == "":
		if w.releases == nil {
			w.releases = make([]record, len(w.times))
		}
		if r.possible.from >= w.releases[next].possible.from {
			w.releases[next] = *r
		}
	}
}

// Records are those that bear on some questions.
type Records struct {
	watches []watch // in the order of their addresses
}

func newRecords(questions []Question) *Records {
	sorted := slices.SortedFunc(slices.Values(questions), func(a, b Question) int {
		return cmp.Or(a.Address.Compare(b.Address), a.From.Compare(b.From))
	})
	r := &Records{}
	for i, q := range sorted {
		if i == 0 || q.Address != sorted[i-1].Address {
			r.watches = append(r.watches, watch{address: q.Address})
		}
		w := &r.watches[len(r.watches)-1]
		if n := len(w.times); n > 0 && w.times[n-1].touches(q.span()) {
			w.times[n-1].until = max(w.times[n-1].until, q.span().until)
		} else {
			w.times = append(w.times, q.span())
		}
	}
	return r
}

// within returns the watches of the addresses in a prefix.
func (r *Records) within(p netip.Prefix) []watch {
	first := p.Masked().Addr()
	start := sort.Search(len(r.watches), func(i int) bool { return !r.watches[i].address.Less(first) })
	end := start
	for end < len(r.watches) && p.Contains(r.watches[end].address) {
		end++
	}
	return r.watches[start:end]
}

// watchOf returns that of an address. It is empty if no question was about that.
func (r *Records) watchOf(address netip.Addr) *watch {
	if found := r.within(netip.PrefixFrom(address, address.BitLen())); len(found) > 0 {
		return &found[0]
	}
	return &watch{}
}

func (r *Records) wants(p netip.Prefix) bool { return len(r.within(p)) > 0 }

func (r *Records) add(found *record) {
	watches := r.within(found.prefix)
	for i := range watches {
		watches[i].add(found)
	}
}

// A collector takes the records of some files.
type collector interface {
	// wants spares a reader the work of a record that add would throw away.
	wants(netip.Prefix) bool
	add(*record)
}

// Files are the operator's records.
type Files struct {
	Paths []string
	Zone  string // of the times that name none
}

// Read reads the files, for some questions.
func (f Files) Read(questions []Question) (*Records, error) {
	r := newRecords(questions)
	return r, f.read(r)
}

// A search finds the prefixes of one customer.
type search struct {
	name     string
	during   span
	prefixes map[netip.Prefix]bool
}

func (*search) wants(netip.Prefix) bool { return true }

func (s *search) add(r *record) {
	if r.possible.touches(s.during) && strings.EqualFold(r.name, s.name) {
		s.prefixes[r.prefix] = true
	}
}

// PrefixesOf returns those that a user or a DUID may have had in a span of time.
func (f Files) PrefixesOf(customer string, from, until time.Time) ([]netip.Prefix, error) {
	s := &search{customer, span{from.Unix(), until.Unix()}, map[netip.Prefix]bool{}}
	err := f.read(s)
	return slices.SortedFunc(maps.Keys(s.prefixes), netip.Prefix.Compare), err
}

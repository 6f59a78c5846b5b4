package sessions

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// An Answer names who had a prefix.
type Answer struct {
	Customer string // a RADIUS user, or else a DUID
	Note     string // where the records say so, and what else they say of that one
}

var errNoRecord = errors.New("no session in the records has its prefix at that time")

// Who answers a question that the records were read for. The error says why nobody can be named.
func (r *Records) Who(q Question) (Answer, error) {
	w := r.watchOf(q.Address)
	var answer Answer
	for _, from := range []source{radius, kea} {
		found, err := w.holder(from, q.moments())
		switch {
		case errors.Is(err, errNoRecord):
			continue
		case err != nil:
			return Answer{}, err
		case answer.Customer == "":
			answer = Answer{found.name, fmt.Sprint("the customer is from ", found.place)}
		default:
			answer.Note += ", and has the DUID " + found.name
		}
		if found.detail != "" {
			answer.Note += " (" + found.detail + ")"
		}
	}
	if answer.Customer == "" {
		return answer, errNoRecord
	}
	return answer, nil
}

// holder returns a record of the one who surely had the address all round a moment, by one kind of server.
func (w *watch) holder(from source, moment span) (*record, error) {
	around := moment.widened(margin)
	var near []record
	for _, r := range w.records {
		if r.source == from && r.name != "" && r.possible.touches(around) {
			r = w.cutShort(r)
			if r.possible.touches(around) {
				near = append(near, r)
			}
		}
	}
	if len(near) == 0 {
		return nil, errNoRecord
	}
	slices.SortFunc(near, func(a, b record) int { return cmp.Compare(a.sure.from, b.sure.from) })
	first := &near[0]
	change := fmt.Sprintf("within %d seconds of that time", margin)
	if moment.until > moment.from {
		change = "between the times that the report may mean; give one time, with its zone"
	}
	if at := slices.IndexFunc(near, func(r record) bool { return r.name != first.name }); at >= 0 {
		if second := &near[at]; first.possible.holds(moment) && second.possible.holds(moment) {
			return nil, fmt.Errorf("two sessions overlap at that time (%s, and %s)%s",
				first.place, second.place, clause(cmp.Or(first.doubt, second.doubt)))
		}
		return nil, fmt.Errorf("its prefix changed hands %s (%s, and %s)", change, first.place, near[at].place)
	}
	proven := around.from - 1
	for _, r := range near {
		if r.sure.from <= proven+1 {
			proven = max(proven, r.sure.until)
		}
	}
	if proven >= around.until {
		return first, nil
	}
	if at := slices.IndexFunc(near, func(r record) bool { return r.doubt != "" }); at >= 0 {
		return nil, fmt.Errorf("the session at %s cannot be relied on%s", near[at].place, clause(near[at].doubt))
	}
	return nil, fmt.Errorf("a session began or ended %s (%s)", change, first.place)
}

func clause(doubt string) string {
	if doubt == "" {
		return ""
	}
	return ", since " + doubt
}

// cutShort returns a lease as the releases after its start leave it.
func (w *watch) cutShort(r record) record {
	for _, list := range [][]record{w.records, w.releases} {
		for i := range list {
			end := &list[i]
			isAfter := end.file != nil && end.possible.until >= r.possible.from
			if end.name != "" || r.source != kea || !isAfter {
				continue
			}
			if end.possible.from < r.sure.until {
				r.sure.until = end.possible.from
				r.doubt = end.doubt
			}
			if end.doubt == "" {
				r.possible.until = min(r.possible.until, end.possible.until)
			}
		}
	}
	// A lease that was given up at an unknown time was over once another client had the prefix.
	for i := 0; i < len(w.records) && r.doubt == released; i++ {
		if next := &w.records[i]; next.source == kea && next.name != "" && next.possible.from > r.sure.until {
			r.possible.until = min(r.possible.until, next.possible.from)
		}
	}
	return r
}

// Changes returns the times at which the answer for an address may change.
func (r *Records) Changes(address netip.Addr) (all []time.Time) {
	w := r.watchOf(address)
	for _, found := range w.records {
		found = w.cutShort(found)
		for _, s := range []span{found.possible, found.sure} {
			edges := []int64{s.from - margin, s.from + margin, s.until - margin + 1, s.until + margin + 1}
			for _, edge := range edges {
				all = append(all, time.Unix(min(max(edge, 0), 1<<33), 0))
			}
		}
	}
	return all
}

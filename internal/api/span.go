package api

import (
	"iter"
	"slices"
	"time"
)

// The statuses of an answer about the past.
const (
	StatusFound   = "found"
	StatusShared  = "shared" // it is one of those who had the address, and the question had no port
	StatusNobody  = "nobody"
	StatusUnknown = "unknown"
)

// A Span asks who held something from one time until another, or what somebody held.
type Span struct {
	Query       string
	From, Until time.Time
}

// A Tenure is one part of the answer.
type Tenure struct {
	From   time.Time `json:"from"`
	Until  time.Time `json:"until"` // which is not part of it
	Status string    `json:"status"`
	Note   string    `json:"note,omitempty"`
	*Holder
}

// A Timeline is, for each address and port that bears on a Span, the times at which its holder may have changed.
type Timeline map[string][]time.Time

// Cut visits the parts into which some times cut a span.
func Cut(from, until time.Time, at []time.Time) iter.Seq2[time.Time, time.Time] {
	return func(yield func(time.Time, time.Time) bool) {
		start := from
		for _, next := range slices.SortedFunc(slices.Values(at), time.Time.Compare) {
			if !next.After(start) || !next.Before(until) {
				continue
			}
			if !yield(start.UTC(), next.UTC()) {
				return
			}
			start = next
		}
		yield(start.UTC(), until.UTC())
	}
}

// IsSame reports whether two tenures say the same, whatever their times.
func (t *Tenure) IsSame(o *Tenure) bool {
	if t.Holder == nil || o.Holder == nil {
		return t.Status == o.Status && t.Holder == o.Holder
	}
	isSameSet := t.IPv4 == o.IPv4 && t.PSID == o.PSID && t.PSIDLength == o.PSIDLength
	return isSameSet && t.Status == o.Status && t.IPv6Prefix == o.IPv6Prefix && t.Customer == o.Customer
}

// AppendTenure adds one to a list, or lengthens the last, if that says the same and ends where it starts.
func AppendTenure(list []Tenure, next Tenure) []Tenure {
	if n := len(list); n > 0 && list[n-1].Until.Equal(next.From) && list[n-1].IsSame(&next) {
		list[n-1].Until = next.Until
		return list
	}
	return append(list, next)
}

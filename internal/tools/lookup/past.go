package lookup

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/history"
	"softwired/internal/tools/lookup/timestamp"
	"softwired/rules"
)

// A Past can say how things stood.
type Past interface {
	At(ip netip.Addr, port int, at time.Time) (history.Moment, error)
}

// QueryAt says who held an address and port at a time. Its error's kind is api.Invalid if the question
// cannot be read, api.NotFound if nobody held it, and api.Unknown if the history does not say.
func QueryAt(past Past, text, when string) ([]api.Holder, error) {
	p, port, err := Parse(strings.TrimSpace(text))
	if err != nil {
		return nil, api.Errorf(api.Invalid, "%v", err)
	}
	if port == 0 { // flow exports write it for none
		port = rules.NoPort
		text = p.Addr().String()
	}
	at, err := timestamp.Parse(when)
	if err != nil {
		return nil, api.Errorf(api.Invalid, "%v", err)
	}
	m, err := past.At(p.Addr(), port, at)
	if err != nil {
		return nil, err
	}
	var notes []string
	if !m.Changed.IsZero() {
		notes = append(notes, fmt.Sprintf("the holder changed at %s, %v from this time, so check the report's clock",
			m.Changed.UTC().Format(time.RFC3339), m.Changed.Sub(at).Abs().Round(time.Second)))
	}
	if !m.Expired.IsZero() {
		notes = append(notes, "the lease had run out at "+m.Expired.UTC().Format(time.RFC3339))
	}
	answers, err := Query(m.Table, text)
	hasBindings := slices.ContainsFunc(m.Table.Domains(), func(d rules.Domain) bool { return d.Mode.HasBindings() })
	switch {
	case err == nil:
	case p.Addr().Is6() && hasBindings:
		return nil, api.Errorf(api.Unknown,
			"unknown: no rule gave %s anything, and past bindings are found only by IPv4 address", p)
	case port == rules.NoPort && p.Addr().Is4() && m.Table.Shared(uint32(rules.AddrFrom(p.Addr()).Lo)):
		return nil, api.Errorf(api.Invalid, "%v; %s", err, listSharers(&m, p.Addr()))
	default:
		return nil, api.Errorf(api.NotFound, "nobody at %s: %s",
			at.Format(time.RFC3339), strings.Join(append([]string{err.Error()}, notes...), "; "))
	}
	for i := range answers {
		answers[i].At = at
		answers[i].Note = strings.Join(notes, "; ")
	}
	return answers, nil
}

package lookup

import (
	"errors"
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
	moments, err := timestamp.Moments(when)
	if err != nil {
		return nil, api.Errorf(api.Invalid, "%v", err)
	}
	ask := func(at time.Time) ([]api.Holder, error) { return queryMoment(past, text, p, port, at) }
	if len(moments) == 1 {
		return ask(moments[0])
	}
	return inEveryZone(moments, ask)
}

// inEveryZone answers for a time that names no zone, if its zone makes no difference.
func inEveryZone(moments []time.Time, ask func(time.Time) ([]api.Holder, error)) (answers []api.Holder, err error) {
	const fix = "add the zone to the time, or give --zone"
	isSame := func(a, b api.Holder) bool {
		return a.IPv6Prefix == b.IPv6Prefix && a.IPv4 == b.IPv4 && a.PSID == b.PSID
	}
	for i, at := range moments {
		next, errNext := ask(at)
		switch {
		case i > 0 && errors.As(errNext, new(history.Future)): // no report is about the future
			return answers, err
		case errors.As(errNext, new(history.Future)):
			return nil, errNext
		case api.KindOf(errNext) == api.Unknown:
			return nil, api.Errorf(api.Unknown, "unknown: the time names no zone, so it may be %s; %s (%s)",
				at.Format(time.RFC3339), fix, strings.TrimPrefix(errNext.Error(), "unknown: "))
		case i > 0 && (api.KindOf(errNext) != api.KindOf(err) || !slices.EqualFunc(answers, next, isSame)):
			return nil, api.Errorf(api.Unknown, "unknown: the time names no zone, and the holder depends on that; %s",
				fix)
		case i == 0 || !at.After(moments[0].Add(timestamp.MostAhead)): // so the answer is that for UTC, if it can be
			answers, err = next, errNext
		}
	}
	return answers, err
}

func queryMoment(past Past, text string, p netip.Prefix, port int, at time.Time) ([]api.Holder, error) {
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

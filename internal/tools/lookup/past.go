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
	Answer([]history.Question)
	Outline(*history.Search) (history.Outline, error)
}

// QueryAt says who held an address and port at a time. Its error's kind is api.Invalid if the question
// cannot be read, api.NotFound if nobody held it, and api.Unknown if the history does not say.
func QueryAt(past Past, text, when string) ([]api.Holder, error) {
	one := []api.Question{{Query: text, At: when, IsWhole: true}}
	QueryAll(past, one)
	return one[0].Holders, one[0].Err
}

// QueryAll is QueryAt for many questions.
func QueryAll(past Past, all []api.Question) {
	moments := make([]history.Question, 0, len(all))
	parsed := make([]question, len(all))
	for i := range all {
		parsed[i], moments, all[i].Err = parseQuestion(moments, all[i].Query, all[i].At)
	}
	past.Answer(moments)
	for i := range all {
		q := &parsed[i]
		restate := briefAnswer
		if all[i].IsWhole {
			restate = NewAnswer
		}
		all[i].Holders = nil
		if all[i].Err == nil {
			all[i].Holders, all[i].Err = q.answer(moments[:q.moments], restate)
			moments = moments[q.moments:]
		}
	}
}

// A question is a query, and how many moments its time may stand for.
type question struct {
	text    string
	prefix  netip.Prefix
	port    int
	moments int
}

// parseQuestion appends to a list what the history must be asked.
func parseQuestion(list []history.Question, text, when string) (q question, _ []history.Question, err error) {
	q.text = strings.TrimSpace(text)
	if q.prefix, q.port, err = Parse(q.text); err != nil {
		return q, list, api.Errorf(api.Invalid, "%v", err)
	}
	if q.port == 0 { // flow exports write it for none
		q.port = rules.NoPort
		q.text = q.prefix.Addr().String()
	}
	moments, err := timestamp.Moments(when)
	if err != nil {
		return q, list, api.Errorf(api.Invalid, "%v", err)
	}
	for _, at := range moments {
		list = append(list, history.Question{IP: q.prefix.Addr(), Port: q.port, At: at})
	}
	q.moments = len(moments)
	return q, list, nil
}

// A restatement makes an answer of a subscriber.
type restatement func(query string, s *rules.Subscriber, port int) api.Holder

func (q *question) answer(moments []history.Question, restate restatement) ([]api.Holder, error) {
	if len(moments) == 1 {
		return q.answerMoment(&moments[0], restate)
	}
	return q.inEveryZone(moments, restate)
}

// inEveryZone answers for a time that names no zone, if its zone makes no difference.
func (q *question) inEveryZone(moments []history.Question, restate restatement) (answers []api.Holder, err error) {
	const fix = "add the zone to the time, or give --zone"
	isSame := func(a, b api.Holder) bool {
		return a.IPv6Prefix == b.IPv6Prefix && a.IPv4 == b.IPv4 && a.PSID == b.PSID
	}
	for i := range moments {
		at := moments[i].At
		next, errNext := q.answerMoment(&moments[i], restate)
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
		case i == 0 || !at.After(moments[0].At.Add(timestamp.MostAhead)): // so the answer is that for UTC, if it can be
			answers, err = next, errNext
		}
	}
	return answers, err
}

// holders returns those of a moment. Its binding has the last word.
func (q *question) holders(m *history.Moment, restate restatement) (answers []api.Holder, err error) {
	var found []rules.Subscriber
	switch {
	case m.Bound == nil:
		found, err = Find(m.Table, q.prefix, q.port)
	case !q.prefix.IsSingleIP():
		err = errSeveral(q.prefix, m.Bound.Domain)
	case q.port == rules.NoPort && m.Bound.Ports.Length > 0:
		err = fmt.Errorf("%s is shared in domain %q; add the port, as in %[1]s:1232", q.prefix.Addr(), m.Bound.Domain)
	default:
		found = []rules.Subscriber{*m.Bound}
	}
	for i := range found {
		answers = append(answers, restate(q.text, &found[i], q.port))
		answers[i].Customer = m.Customer
	}
	return answers, err
}

func (q *question) answerMoment(asked *history.Question, restate restatement) ([]api.Holder, error) {
	if asked.Err != nil {
		return nil, asked.Err
	}
	m := &asked.Moment
	at := asked.At
	p := q.prefix
	var notes []string
	if !m.Changed.IsZero() {
		notes = append(notes, fmt.Sprintf("the holder changed at %s, %v from this time, so check the report's clock",
			m.Changed.UTC().Format(time.RFC3339), m.Changed.Sub(at).Abs().Round(time.Second)))
	}
	if !m.Expired.IsZero() {
		notes = append(notes, "the lease had run out at "+m.Expired.UTC().Format(time.RFC3339))
	}
	answers, err := q.holders(m, restate)
	hasBindings := func(d rules.Domain) bool { return d.Mode.HasBindings() }
	isShared := m.Bound != nil && m.Bound.Ports.Length > 0 ||
		p.Addr().Is4() && m.Table.Shared(uint32(rules.AddrFrom(p.Addr()).Lo))
	switch {
	case err == nil:
	case p.Addr().Is6() && slices.ContainsFunc(m.Table.Domains(), hasBindings):
		return nil, api.Errorf(api.Unknown,
			"unknown: no rule gave %s anything, and past bindings are found only by IPv4 address", p)
	case q.port == rules.NoPort && isShared:
		return nil, api.Errorf(api.Invalid, "%v; %s", err, listSharers(m, p.Addr()))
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

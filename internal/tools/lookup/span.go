package lookup

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/history"
	"softwired/rules"
)

// A question about a span is answered in two steps. TimelineOf finds the ports that bear on it, and when each may have
// changed hands. Tenures then asks about one moment between each two changes, so the two kinds of answer never differ.

// A subject is what a span is about.
type subject struct {
	address  netip.Addr // on the internet, with or without a port
	port     int
	prefix   netip.Prefix // or on the access network
	customer string       // or by its name
}

func subjectOf(query string) (s subject, _ error) {
	text := strings.TrimSpace(query)
	p, port, err := Parse(text)
	switch {
	case err != nil && IsName(text):
		return subject{customer: text}, nil
	case err != nil:
		return s, api.Errorf(api.Invalid, "%v", err)
	case p.Addr().Is4() && p.IsSingleIP():
		return subject{address: p.Addr(), port: cmp.Or(port, rules.NoPort)}, nil
	case p.Addr().Is4() || p.Bits() < ShortestHome:
		return s, api.Errorf(api.Invalid, "%s is more than one address or home; ask about each", p)
	}
	return subject{prefix: p.Masked()}, nil
}

func (s *subject) hasPort() bool { return s.address.IsValid() && s.port != rules.NoPort }

func (s *subject) matches(r *bindings.Record) bool {
	return netip.AddrFrom4(r.IPv4) == s.address || s.prefix.Contains(netip.AddrFrom16(r.IPv6)) ||
		s.customer != "" && strings.EqualFold(r.Customer, s.customer)
}

func (s *subject) is(h *api.Holder) bool {
	access, _ := h.Access()
	return s.address.IsValid() || s.prefix.Overlaps(access) || s.prefix.Overlaps(h.IPv6Prefix) ||
		s.customer != "" && strings.EqualFold(h.Customer, s.customer)
}

// coverage is a port that nobody ever holds. The answers about it say only when the history does not know.
const coverage = "0.0.0.0:1"

func portOf(s *rules.Subscriber) netip.AddrPort {
	ranges := s.Ports.Ranges()
	if len(ranges) == 0 {
		return netip.AddrPortFrom(s.InnerAddress, 1)
	}
	return netip.AddrPortFrom(s.InnerAddress, uint16(ranges[len(ranges)-1][1]))
}

// byRules returns a port of each holder in a table that the subject may be.
func (s *subject) byRules(t *rules.Table) (ports []netip.AddrPort) {
	switch {
	case s.address.IsValid() && s.port == rules.NoPort:
		for _, port := range portsByRule(t, s.address) {
			ports = append(ports, netip.AddrPortFrom(s.address, uint16(port)))
		}
	case s.prefix.IsValid():
		found, _ := Find(t, s.prefix, rules.NoPort)
		for i := range found {
			ports = append(ports, portOf(&found[i]))
		}
	}
	return ports
}

// TimelineOf is the first step.
func TimelineOf(past Past, q api.Span) (api.Timeline, error) {
	s, err := subjectOf(q.Query)
	if err != nil {
		return nil, err
	}
	var ports []netip.AddrPort
	var domains []rules.Domain
	var errWide error
	outline, err := past.Outline(&history.Search{
		From: q.From, Until: q.Until, IPv4: s.address, Matches: s.matches,
		Table: func(t *rules.Table) (addresses []netip.Addr) {
			found := s.byRules(t)
			if s.prefix.IsValid() && found == nil && t.Sender(rules.AddrFrom(s.prefix.Addr())).Claimed {
				_, errWide = Find(t, s.prefix, rules.NoPort)
			}
			for _, port := range found {
				addresses = append(addresses, port.Addr())
			}
			ports = append(ports, found...)
			for _, d := range t.Domains() {
				domains = append(domains, rules.Domain{Name: d.Name, Mode: d.Mode, PSIDOffset: d.PSIDOffset})
			}
			return append(addresses, s.address)
		},
	})
	if errWide != nil && ports == nil {
		return nil, api.Errorf(api.Invalid, "%v", errWide)
	}
	for _, r := range outline.Bindings {
		for i := range domains {
			if domains[i].Name == r.Domain {
				ports = append(ports, portOf(new(domains[i].SubscriberOf(&r.Binding))))
			}
		}
	}
	timeline := api.Timeline{coverage: outline.Changes}
	if s.hasPort() {
		ports = []netip.AddrPort{netip.AddrPortFrom(s.address, uint16(s.port))}
	}
	for _, port := range ports {
		timeline[port.String()] = outline.ByIPv4[port.Addr()]
	}
	return timeline, err
}

// Tenures is the second step, which has ask answer its questions. They come in the order of their starts.
func Tenures(q api.Span, timeline api.Timeline, ask func([]api.Question), now time.Time) ([]api.Tenure, error) {
	const mostQuestions = 200_000
	s, err := subjectOf(q.Query)
	if err != nil {
		return nil, err
	}
	if !q.From.Before(q.Until) || !q.From.Before(now) {
		return nil, api.Errorf(api.Invalid, "a span must begin in the past, and end after it begins; check its zone")
	}
	end := slices.MinFunc([]time.Time{q.Until, now}, time.Time.Compare)
	var parts []api.Tenure
	var questions []api.Question
	for _, port := range slices.Sorted(maps.Keys(timeline)) {
		if s.hasPort() && port == coverage {
			continue
		}
		for from, until := range api.Cut(q.From, end, slices.Concat(timeline[coverage], timeline[port])) {
			middle := from.Add(until.Sub(from) / 2).Format(time.RFC3339Nano)
			parts = append(parts, api.Tenure{From: from, Until: until})
			questions = append(questions, api.Question{Query: port, At: middle})
		}
		if len(questions) > mostQuestions {
			return nil, api.Errorf(api.Invalid, "too much changed in that span; ask about a shorter one")
		}
	}
	ask(questions)
	var all []api.Tenure
	for i := range parts {
		if isListed, err := s.fill(&parts[i], &questions[i]); err != nil {
			return nil, err
		} else if isListed {
			all = api.AppendTenure(all, parts[i])
		}
	}
	if end.Before(q.Until) {
		future := api.Tenure{From: end.UTC(), Until: q.Until.UTC(), Status: api.StatusUnknown}
		future.Note = "that is in the future"
		all = append(all, future)
	}
	return withPorts(joinAlike(all), ask), nil
}

// fill gives a part of the span the answer about its middle. It reports whether that is worth listing.
func (s *subject) fill(t *api.Tenure, q *api.Question) (isListed bool, _ error) {
	switch api.KindOf(q.Err) {
	case 0:
	case api.NotFound:
		t.Status = api.StatusNobody
		return s.hasPort(), nil
	case api.Unknown:
		t.Status = api.StatusUnknown
		// The holders of one port before and after say nothing of a home, or of a whole address.
		t.Note = strings.TrimPrefix(q.Err.Error(), "unknown: ")
		if !s.hasPort() {
			t.Note, _, _ = strings.Cut(t.Note, "; the holder ")
		}
		return true, nil
	default:
		return false, q.Err
	}
	t.Holder = &q.Holders[0]
	t.Holder.Note = ""
	t.Status = api.StatusFound
	if s.address.IsValid() && !s.hasPort() && t.PSIDLength > 0 {
		t.Status = api.StatusShared
	}
	return s.is(t.Holder), nil
}

// joinAlike joins the tenures that say the same of times that overlap, as those of two ports of one holder do.
func joinAlike(all []api.Tenure) []api.Tenure {
	slices.SortStableFunc(all, func(a, b api.Tenure) int { return a.From.Compare(b.From) })
	joined := []api.Tenure{}
	var open []int // those that have not ended yet
	for _, t := range all {
		open = slices.DeleteFunc(open, func(i int) bool { return joined[i].Until.Before(t.From) })
		at := slices.IndexFunc(open, func(i int) bool { return joined[i].IsSame(&t) })
		if at < 0 {
			open = append(open, len(joined))
			joined = append(joined, t)
		} else if same := &joined[open[at]]; t.Until.After(same.Until) {
			same.Until = t.Until
		}
	}
	return joined
}

// withPorts asks once more for each holder, for its ports, which would have made the many questions slow.
func withPorts(all []api.Tenure, ask func([]api.Question)) []api.Tenure {
	var questions []api.Question
	var holders []*api.Holder
	for _, t := range all {
		if h := t.Holder; h != nil {
			holders = append(holders, h)
			at := h.At.Format(time.RFC3339Nano)
			questions = append(questions, api.Question{Query: h.Query, At: at, IsWhole: true})
		}
	}
	ask(questions)
	for i, h := range holders {
		if whole := questions[i].Holders; whole != nil {
			h.PortCount, h.Ports = whole[0].PortCount, whole[0].Ports
		}
		h.At = time.Time{}
	}
	return all
}

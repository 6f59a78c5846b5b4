package sessions

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
)

// Name adds to each holder who had its prefix at its time. It returns why, for each that stays without a name.
func (f Files) Name(holders []*api.Holder) (doubts []error, _ error) {
	questions := make([]Question, len(holders))
	now := time.Now()
	for i, h := range holders {
		questions[i] = Question{h.IPv6Address, cmp.Or(h.Earliest, h.At, now), h.Latest}
		if h.Latest.After(now) { // no report is about the future
			questions[i].Until = now
		}
	}
	records, err := f.Read(questions)
	if err != nil {
		return nil, err
	}
	doubts = make([]error, len(holders))
	for i, h := range holders {
		doubts[i] = records.name(h, questions[i])
	}
	return doubts, nil
}

// name adds the customer to a holder, or else a note that says why not. A binding's own customer needs no session.
func (r *Records) name(h *api.Holder, q Question) error {
	answer, err := r.Who(q)
	switch {
	case err != nil && h.Customer != "":
		return nil
	case err != nil:
		answer.Note = "nobody can be named: " + err.Error()
	case h.Customer != "" && h.Customer != answer.Customer:
		answer.Note = fmt.Sprintf("the sessions have %q for the binding's customer", answer.Customer)
	}
	h.SessionCustomer = answer.Customer
	h.Customer = cmp.Or(h.Customer, answer.Customer)
	h.Note = strings.TrimSuffix(answer.Note+"; "+h.Note, "; ")
	return err
}

// Split cuts each tenure where its customer changes, and names that.
func (f Files) Split(tenures []api.Tenure) ([]api.Tenure, error) { return f.SplitFor("", tenures) }

// SplitFor is Split, and if a customer is given, leaves out the parts that cannot have been that one's.
func (f Files) SplitFor(customer string, tenures []api.Tenure) (parts []api.Tenure, _ error) {
	var questions []Question
	for _, t := range tenures {
		if t.Holder != nil {
			questions = append(questions, Question{t.IPv6Address, t.From, t.Until})
		}
	}
	records, err := f.Read(questions)
	if err != nil {
		return nil, err
	}
	for _, t := range tenures {
		if t.Holder == nil {
			if !slices.ContainsFunc(parts, func(known api.Tenure) bool { return known == t }) {
				parts = append(parts, t)
			}
			continue
		}
		var own []api.Tenure
		for from, until := range api.Cut(t.From, t.Until, records.Changes(t.IPv6Address)) {
			part := api.Tenure{From: from, Until: until, Status: t.Status, Holder: new(*t.Holder)}
			if records.name(part.Holder, Question{Address: t.IPv6Address, From: from}) != nil {
				part.Status = api.StatusUnknown
			}
			part.Note = part.Holder.Note
			isOwn := strings.EqualFold(part.Customer, customer) || records.mayBe(customer, t.IPv6Address, from)
			if customer == "" || isOwn {
				own = api.AppendTenure(own, part)
			}
		}
		parts = append(parts, own...)
	}
	slices.SortStableFunc(parts, func(a, b api.Tenure) int { return a.From.Compare(b.From) })
	return parts, nil
}

// mayBe reports whether a customer may have had an address at a time.
func (r *Records) mayBe(customer string, address netip.Addr, at time.Time) bool {
	around := span{at.Unix(), at.Unix()}.widened(margin)
	w := r.watchOf(address)
	return slices.ContainsFunc(w.records, func(found record) bool {
		return strings.EqualFold(found.name, customer) && w.cutShort(found).possible.touches(around)
	})
}

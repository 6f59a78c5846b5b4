package lookup

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/overrides"
	"softwired/rules"
)

// A Present is what says who holds what now. Only its Table is needed.
type Present struct {
	Table     *rules.Table
	RunTime   RunTime
	Overrides overrides.Finder
}

// RunTime is the bindings that were made at run time. A table has only their addresses and ports.
type RunTime interface {
	// Stored returns nil for a binding that is the config's.
	Stored(*rules.Binding) (*bindings.Record, error)
	Named(customer string) ([]bindings.Record, error)
}

// Query takes an address and port, an address or a prefix, from either side of the relay, or a customer.
// The error says why nobody holds it.
func Query(t *rules.Table, text string) ([]api.Holder, error) { return Present{Table: t}.Query(text) }

// Query is the function of that name.
func (now Present) Query(text string) (all []api.Holder, err error) {
	err = now.Each(text, func(h api.Holder) error {
		all = append(all, h)
		return nil
	})
	return all, err
}

// Each is Query, and makes each answer as it is wanted, since a short prefix may hold every binding.
func (now Present) Each(text string, visit func(api.Holder) error) error {
	text = strings.TrimSpace(text)
	var found iter.Seq[rules.Subscriber]
	p, port, err := Parse(text)
	if err == nil {
		found, err = find(now.Table, p, port)
	} else if IsName(text) {
		port = rules.NoPort
		found, err = now.named(text)
	}
	if api.KindOf(err) == api.Unknown {
		return err
	} else if err != nil {
		return api.Errorf(api.NotFound, "%v", err)
	}
	for s := range found {
		h := NewAnswer(text, &s, port)
		if err := now.complete(&h, s.OuterAddress); err != nil {
			return err
		}
		if err := visit(h); err != nil {
			return err
		}
	}
	return nil
}

// named finds the bindings of a customer.
func (now Present) named(customer string) (iter.Seq[rules.Subscriber], error) {
	var candidates []rules.Binding
	for _, d := range now.Table.Domains() {
		candidates = append(candidates, d.Customers.Named(customer)...)
	}
	if now.RunTime != nil {
		stored, err := now.RunTime.Named(customer)
		if err != nil {
			return nil, api.Errorf(api.Unknown, "unknown: the run-time bindings cannot be read: %v", err)
		}
		for _, r := range stored {
			candidates = append(candidates, r.Binding)
		}
	}
	slices.SortFunc(candidates, func(a, b rules.Binding) int { return bindings.Compare(&a, &b) })
	var found []rules.Subscriber
	for _, c := range candidates {
		for _, b := range now.Table.BindingsOf(netip.AddrFrom4(c.IPv4)) {
			if bindings.Compare(&b.Binding, &c) == 0 {
				found = append(found, now.Table.Domains()[b.Domain].SubscriberOf(&b.Binding))
			}
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("no binding has the customer %.80q; write the whole name, or %s", customer, wantQuery)
	}
	return slices.Values(slices.Compact(found)), nil
}

// complete adds what no table has: a binding's customer and lease, and the overrides.
func (now Present) complete(h *api.Holder, outer netip.Addr) error {
	if now.Overrides != nil {
		h.Block = now.Overrides(api.Block, outer)
		h.Limit = now.Overrides(api.Limit, outer)
		h.Blocked = h.Block != nil
	}
	if !rules.Mode(h.Mode).HasBindings() {
		return nil
	}
	b := &rules.Binding{IPv4: h.IPv4.As4(), PSID: uint16(h.PSID), PSIDLength: uint8(h.PSIDLength), IPv6: outer.As16()}
	h.Customer = now.Table.Domain(h.Domain).Customers.Of(b)
	h.Source = bindings.FromConfig.String()
	if now.RunTime == nil {
		return nil
	}
	stored, err := now.RunTime.Stored(b)
	if stored == nil {
		return err
	}
	h.Customer = cmp.Or(stored.Customer, h.Customer)
	h.Source = stored.Source.String()
	if stored.Expires != 0 {
		h.Expires = time.Unix(stored.Expires, 0).UTC()
	}
	return nil
}

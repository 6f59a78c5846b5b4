package restconf

import (
	"cmp"
	"net/netip"
	"net/url"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/tools/lookup"
)

const bindingsRoute = "/v1/bindings"

// A table is one domain's bindings, as a request sees them.
type table struct {
	*exchange
	domain *api.Mapping
}

func (t table) list() list {
	return func(wanted *string, yield func(container) error) error {
		if wanted == nil {
			return t.each(url.Values{}, func(row *api.Binding) error { return yield(t.entryOf(row)) })
		}
		rows, err := t.find(*wanted)
		for i := 0; i < len(rows) && err == nil; i++ {
			err = yield(t.entryOf(&rows[i]))
		}
		return err
	}
}

func (t table) entryOf(row *api.Binding) container {
	return container{
		key("binding-ipv6info", row.IPv6),
		leaf("binding-ipv4-addr", row.IPv4),
		portSet(t.domain.PSIDOffset, row.PSIDLength, row.PSID),
		leaf("br-ipv6-addr", cmp.Or(row.BRAddress, t.domain.BRAddress.String())),
	}
}

// each visits the table's bindings that a query picks.
func (t table) each(query url.Values, visit func(*api.Binding) error) error {
	query.Set("domain", t.domain.Name)
	return t.relay.EachBinding(t.ctx, query, visit)
}

// parseKey reads a binding-ipv6info, which is an address or a prefix.
func parseKey(text string) (netip.Prefix, error) {
	p, _ := netip.ParsePrefix(text)
	if a, err := netip.ParseAddr(text); err == nil && a.Zone() == "" {
		p = netip.PrefixFrom(a, a.BitLen())
	}
	if !p.Addr().Is6() {
		return p, invalid("binding-ipv6info %.60q cannot be read; write an IPv6 address or prefix", text)
	}
	return p.Masked(), nil
}

// find returns the bindings that have a key. It asks lookup first, which has an index of IPv6 addresses.
func (t table) find(text string) (rows []api.Binding, err error) {
	p, err := parseKey(text)
	if err != nil || p.Bits() < lookup.ShortestHome {
		return nil, err
	}
	var holders []api.Holder
	err = t.relay.Call(t.ctx, "GET", "/v1/lookup", url.Values{"query": {p.String()}}, nil, &holders)
	if api.KindOf(err) == api.NotFound {
		return nil, nil
	}
	asked := map[netip.Addr]bool{}
	for _, holder := range holders {
		if err != nil || holder.Domain != t.domain.Name || asked[holder.IPv4] {
			continue
		}
		asked[holder.IPv4] = true
		err = t.each(url.Values{"ipv4": {holder.IPv4.String()}, "ipv6": {p.String()}}, func(row *api.Binding) error {
			if b, _ := bindings.Parse(row); bindings.AddressIn(p, &b) == b.IPv6 {
				rows = append(rows, *row)
			}
			return nil
		})
	}
	return rows, err
}

package mgmt

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

func addBinding(r *request) (api.Added, error) {
	record, err := readBinding(r)
	if err != nil {
		return api.Added{}, badBody(api.Invalid, err)
	}
	stored, err := r.relay.Bindings.Add(r.ctx, record)
	added := api.Added{Binding: stored.Row()}
	holds := func(p netip.Prefix) bool { return p.Contains(netip.AddrFrom4(record.IPv4)) }
	announces := func(d rules.Domain) bool { return slices.ContainsFunc(d.IPv4Pools, holds) }
	if !slices.ContainsFunc(r.relay.State().Config.Domains, announces) {
		added.Warning = fmt.Sprintf("%s is outside ipv4_pools, so the relay will not announce it; "+
			"add it there, or route it here yourself", added.IPv4)
	}
	return added, err
}

func readBinding(r *request) (record bindings.Record, err error) {
	var row api.Binding
	body := json.NewDecoder(r)
	body.DisallowUnknownFields()
	if err := body.Decode(&row); err != nil || body.More() {
		return record, fmt.Errorf(`the body cannot be read (%.200w); `+
			`send one object like {"domain": "lw", "ipv4": "192.0.2.7", "ipv6": "2001:db8::7"}`,
			cmp.Or(err, errors.New("more follows")))
	}
	customer := strings.TrimSpace(row.Customer) // as a file's would be
	record = bindings.Record{Domain: row.Domain, Source: bindings.FromAPI, Customer: customer}
	if record.Binding, err = bindings.Parse(&row); err != nil {
		return record, err
	}
	if row.Expires != nil {
		return record, errors.New("only DHCP makes bindings that expire; leave expires out")
	}
	return record, bindingfile.CheckCustomer(customer)
}

func removeBinding(r *request) (api.Binding, error) {
	b, err := bindings.Parse(&api.Binding{
		IPv4: r.Get("ipv4"), IPv6: "::1",
		PSID: r.number("psid", 0, 0, 0xffff), PSIDLength: r.number("psid_length", 0, 0, 16),
	})
	if err != nil {
		r.fail("%v", err)
	}
	if r.err != nil {
		return api.Binding{}, r.err
	}
	removed, err := r.relay.Bindings.Remove(r.ctx, r.Get("domain"), b)
	return removed.Row(), err
}

func listBindings(r *request) (*[]api.Binding, error) {
	domain := r.Get("domain")
	ipv4 := cmp.Or(r.prefix("ipv4"), netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	ipv6 := r.prefix("ipv6")
	source := r.Get("source")
	isCSV := r.format("json") == "csv"
	isNamed := func(d rules.Domain) bool { return d.Name == domain }
	switch {
	case source != "" && !slices.Contains(bindings.Sources, source):
		r.fail("there is no source %.60q; use one of %s", source, strings.Join(bindings.Sources, ", "))
	case !ipv4.Addr().Is4() || ipv6.Addr().Is4():
		r.fail("ipv4 and ipv6 must each be of its own family; swap them")
	case domain != "" && !slices.ContainsFunc(r.relay.State().Config.Domains, isNamed):
		r.fail("there is no domain %.80q; status lists them", domain)
	}
	if r.err != nil {
		return nil, r.err
	}
	r.w.patience = time.Hour // a backup may go to a pager or a slow disk, and holds nothing meanwhile
	list := func(add func(*bindings.Record) error) error {
		return r.relay.Bindings.List(ipv4, func(b *bindings.Record) error {
			inDomain := domain == "" || b.Domain == domain
			fromSource := source == "" || b.Source.String() == source
			inPrefix := !ipv6.IsValid() || ipv6.Contains(netip.AddrFrom16(b.IPv6))
			if !inDomain || !fromSource || !inPrefix {
				return nil
			}
			return add(b)
		})
	}
	if isCSV {
		r.w.Header().Set("Content-Type", "text/csv")
		return nil, bindings.WriteCSV(r.w, list)
	}
	return nil, api.WriteArray(r.w, func(add func(*api.Binding) error) error {
		var row api.Binding
		return list(func(b *bindings.Record) error {
			row = b.Row()
			return add(&row)
		})
	})
}

func importBindings(r *request) (outcome api.Imported, err error) {
	how := api.ImportOptions{
		How: r.how(), Domain: r.Get("domain"), Replace: r.flag("replace"), SameIPv6: r.flag("same_ipv6"),
	}
	isJSON := r.format("csv") == "json"
	switch {
	case (how.Replace || isJSON) && how.Domain == "":
		r.fail("a replacement needs its domain, and so does a list in JSON; give --domain")
	case how.SameIPv6 && !how.Replace:
		r.fail("same_ipv6 says what a replacement replaces; give replace too")
	}
	if r.err != nil {
		return outcome, r.err
	}
	select {
	case r.importing <- struct{}{}:
		defer func() { <-r.importing }()
	case <-r.ctx.Done():
		return outcome, api.Errorf(api.Unavailable, "the relay is stopping; try again once it is back")
	}
	r.relay.Heap.Job(func() {
		var list *bindings.Import
		if list, err = readImport(r, how.Domain, isJSON); err != nil {
			err = badBody(api.Invalid, err)
			return
		}
		_ = r.w.control.SetReadDeadline(time.Time{})
		outcome, err = r.relay.Changes.Import(r.ctx, list, how)
	})
	return outcome, err
}

func (r *request) format(usual string) string {
	format := cmp.Or(r.Get("format"), usual)
	if format != "csv" && format != "json" {
		r.fail("there is no format %.20q; use csv or json", format)
	}
	return format
}

func readImport(r *request, domain string, isJSON bool) (*bindings.Import, error) {
	if isJSON {
		return bindings.ReadJSON(r, domain)
	}
	const usualLine = 32 // a short one, so that the list need not grow
	return bindings.ReadCSV(make([]rules.Binding, 0, min(max(r.http.ContentLength, 0)/usualLine, 1<<21)), r, domain)
}

func reseed(r *request) (api.Reseeded, error) {
	force := r.flag("force")
	if r.err != nil {
		return api.Reseeded{}, r.err
	}
	return r.relay.Bindings.Replica.Reseed(r.ctx, force)
}

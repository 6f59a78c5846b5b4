package mgmt

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/bindings"
	"softwired/internal/bindings/history"
	"softwired/internal/bindings/service"
	"softwired/internal/lookup"
	"softwired/rules"
)

// maxImport has room for the most bindings that there may be, with every column.
const maxImport = 4 << 30

// maxImports bounds the memory of imports, each of which is read whole. More than one may run, so that
// a slow client does not hold up the others.
const maxImports = 4

// Bindings are a relay's bindings, those of the config and those made at run time.
type Bindings interface {
	Add(ctx context.Context, r bindings.Record) (bindings.Record, error)
	Remove(ctx context.Context, domain string, b rules.Binding) (bindings.Record, error)
	Import(ctx context.Context, m *bindings.Import) (service.Imported, error)
	Replace(ctx context.Context, m *bindings.Import, how service.Replacing) (service.Imported, error)
	Reseed(ctx context.Context, force bool) (service.Reseeded, error)
	At(ip netip.Addr, port int, at time.Time) (history.Moment, error)
	List(within netip.Prefix, visit func(*bindings.Record) error) error
}

type bindingHandlers struct {
	Bindings
	relay     Relay
	importing chan struct{} // has a value for each import that is under way
}

func (h bindingHandlers) add(w *response, r *http.Request) (any, error) {
	var row bindings.Row
	body := json.NewDecoder(http.MaxBytesReader(w.ResponseWriter, r.Body, maxBody))
	body.DisallowUnknownFields()
	if err := body.Decode(&row); errors.As(err, new(*http.MaxBytesError)) {
		return nil, tooLarge(r)
	} else if err != nil || body.More() {
		return nil, api.Errorf(api.Invalid, `the body cannot be read (%.200v); `+
			`send one object like {"domain": "lw", "ipv4": "192.0.2.7", "ipv6": "2001:db8::7"}`,
			cmp.Or(err, errors.New("more follows")))
	}
	b, err := row.Binding()
	if err == nil && row.Expires != nil {
		err = errors.New("only DHCP makes bindings that expire; leave expires out")
	}
	customer := strings.TrimSpace(row.Customer) // as a file's would be
	if err = cmp.Or(err, bindings.CheckCustomer(customer)); err != nil {
		return nil, api.Errorf(api.Invalid, "%v", err)
	}
	stored, err := h.Add(r.Context(),
		bindings.Record{Binding: b, Domain: row.Domain, Source: bindings.FromAPI, Customer: customer})
	added := api.Added{Row: stored.Row()}
	h.relay.ReadTable(func(t *rules.Table) {
		holds := func(p netip.Prefix) bool { return p.Contains(netip.AddrFrom4(b.IPv4)) }
		if !slices.ContainsFunc(t.Domains(), func(d rules.Domain) bool {
			return slices.ContainsFunc(d.IPv4Pools, holds)
		}) {
			added.Warning = fmt.Sprintf("%s is outside ipv4_pools, so the relay will not announce it; "+
				"add it there, or route it here yourself", added.IPv4)
		}
	})
	return added, err
}

func (h bindingHandlers) remove(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "domain", "ipv4", "psid", "psid_length")
	row := bindings.Row{
		IPv4:       q.Get("ipv4"),
		IPv6:       "::1",
		PSID:       q.number("psid", 0, 0, 0xffff),
		PSIDLength: q.number("psid_length", 0, 0, 16),
	}
	b, err := row.Binding()
	if err != nil {
		q.fail("%v", err)
	}
	if q.err != nil {
		return nil, q.err
	}
	removed, err := h.Remove(r.Context(), q.Get("domain"), b)
	return removed.Row(), err
}

func (h bindingHandlers) list(w *response, r *http.Request) (any, error) {
	q := newQuery(r, "domain", "ipv4", "ipv6", "source")
	domain := q.Get("domain")
	ipv4 := cmp.Or(q.prefix("ipv4"), netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	ipv6 := q.prefix("ipv6")
	source := q.Get("source")
	switch {
	case source != "" && !slices.Contains(bindings.Sources, source):
		q.fail("there is no source %.60q; use one of %s", source, strings.Join(bindings.Sources, ", "))
	case !ipv4.Addr().Is4() || ipv6.Addr().Is4():
		q.fail("ipv4 and ipv6 must each be of its own family; swap them")
	case domain != "":
		h.relay.ReadTable(func(t *rules.Table) {
			if !slices.ContainsFunc(t.Domains(), func(d rules.Domain) bool { return d.Name == domain }) {
				q.fail("there is no domain %.80q; status lists them", domain)
			}
		})
	}
	if q.err != nil {
		return nil, q.err
	}
	w.patience = time.Hour // a backup may go to a pager or a slow disk, and holds nothing meanwhile
	out := bufio.NewWriterSize(w, 1<<15)
	before := ""
	rows := json.NewEncoder(out)
	_, _ = out.WriteString("[")
	err := h.List(ipv4, func(b *bindings.Record) error {
		inDomain := domain == "" || b.Domain == domain
		fromSource := source == "" || b.Source.String() == source
		inPrefix := !ipv6.IsValid() || ipv6.Contains(netip.AddrFrom16(b.IPv6))
		if !inDomain || !fromSource || !inPrefix {
			return nil
		}
		_, _ = out.WriteString(before) // an error stays, and comes back from Encode
		before = ","
		return rows.Encode(b.Row())
	})
	if err == nil {
		_, _ = out.WriteString("]\n")
		err = out.Flush()
	}
	return nil, err
}

// A deadlineReader gives the client a fresh time limit for each read.
type deadlineReader struct {
	io.Reader
	control *http.ResponseController
}

func (r deadlineReader) Read(b []byte) (int, error) {
	_ = r.control.SetReadDeadline(time.Now().Add(clientTimeout))
	return r.Reader.Read(b)
}

func (h bindingHandlers) importInTurn(w *response, r *http.Request) (value any, err error) {
	select {
	case h.importing <- struct{}{}:
		defer func() { <-h.importing }()
	case <-r.Context().Done():
		return nil, api.Errorf(api.Unavailable, "the relay is stopping; try again once it is back")
	}
	h.relay.Job(func() { value, err = h.importCSV(w, r) })
	return value, err
}

func (h bindingHandlers) importCSV(w *response, r *http.Request) (any, error) {
	q := newQuery(r, "domain", "replace", "same_ipv6", "dry_run")
	replace := q.flag("replace")
	how := service.Replacing{Domain: q.Get("domain"), SameIPv6: q.flag("same_ipv6"), DryRun: q.flag("dry_run")}
	if replace && how.Domain == "" || !replace && (how.DryRun || how.SameIPv6) {
		q.fail("a replacement needs its domain, and only a replacement has a dry run; give both --replace and --domain")
	}
	if q.err != nil {
		return nil, q.err
	}
	const usualLine = 32 // a short one, so that the list need not grow
	list := make([]rules.Binding, 0, min(max(r.ContentLength, 0)/usualLine, 1<<21))
	m, err := bindings.ReadImport(list,
		deadlineReader{http.MaxBytesReader(w.ResponseWriter, r.Body, maxImport), w.control}, q.Get("domain"))
	if err != nil {
		return nil, api.Errorf(api.Invalid, "%v", err)
	}
	_ = w.control.SetReadDeadline(time.Time{})
	var outcome service.Imported
	if replace {
		outcome, err = h.Replace(r.Context(), m, how)
	} else {
		outcome, err = h.Import(r.Context(), m)
	}
	return api.Imported{
		Added: outcome.Added, Removed: outcome.Removed, Expired: outcome.Expired, FromConfig: outcome.FromConfig,
		Already: len(m.List) - outcome.Added - outcome.Expired - outcome.FromConfig,
	}, err
}

func (h bindingHandlers) reseed(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "force")
	force := q.flag("force")
	if q.err != nil {
		return nil, q.err
	}
	outcome, err := h.Reseed(r.Context(), force)
	return api.Reseeded(outcome), err
}

func (h bindingHandlers) lookup(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "query", "at")
	if q.err != nil {
		return nil, q.err
	}
	if q.Has("at") {
		return lookup.QueryAt(h, q.Get("query"), q.Get("at"))
	}
	var answers []lookup.Answer
	var err error
	h.relay.ReadTable(func(t *rules.Table) { answers, err = lookup.Query(t, q.Get("query")) })
	if err != nil {
		return nil, api.Errorf(api.NotFound, "%v", err)
	}
	return answers, lookup.AddCustomers(answers, h.List)
}

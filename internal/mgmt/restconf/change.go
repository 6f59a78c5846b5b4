package restconf

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/internal/mgmt"
	"softwired/internal/subscribers/bindings"
	"softwired/rules"
)

// entryPath is the names of the steps to a binding-entry. Without the last, they lead to its table.
var entryPath = []string{"data", instances, "binding", "bind-instance", "binding-table", "binding-entry"}

const instanceStep, entryStep = 3, 5

// writeMethods returns those that the request's resource takes.
func (x *exchange) writeMethods() []string {
	if len(x.path) < entryStep || len(x.path) > len(entryPath) {
		return nil
	}
	for i, s := range x.path {
		if s.name != entryPath[i] || s.hasKey != (i == instanceStep || i == entryStep) {
			return nil
		}
	}
	if len(x.path) == entryStep {
		return []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}
	}
	return []string{http.MethodPut, http.MethodPatch, http.MethodDelete}
}

func (x *exchange) change() error {
	mappings, err := x.mappings()
	if err != nil {
		return err
	}
	name := x.path[instanceStep].key
	at := slices.IndexFunc(mappings.Domains, func(d api.Mapping) bool {
		return d.Name == name && rules.Mode(d.Mode).HasBindings()
	})
	if at < 0 {
		return notFound("there is no bind-instance %.80q; add an lw4o6 domain of that name to the config", name)
	}
	t := table{x, &mappings.Domains[at]}
	if len(x.path) > entryStep || x.r.Method == http.MethodPost {
		unlock, err := x.lockEntries()
		if err != nil {
			return err
		}
		defer unlock()
	}
	status := http.StatusNoContent
	switch {
	case len(x.path) > entryStep:
		status, err = t.changeEntry(x.path[entryStep].key)
	case x.r.Method == http.MethodPost:
		status = http.StatusCreated
		err = t.create()
	case x.r.Method == http.MethodDelete:
		err = t.replace(false, func(func(*api.Binding) error) error { return nil })
	default:
		err = t.replace(x.r.Method == http.MethodPatch, t.readTable)
	}
	if err == nil {
		x.w.WriteHeader(status)
	}
	return err
}

// changingEntry makes one step of looking for an entry and changing it.
var changingEntry sync.Mutex

// lockEntries first reads the body, so that a slow client holds up no other.
func (x *exchange) lockEntries() (unlock func(), err error) {
	const longestEntry = 64 << 10
	body, err := io.ReadAll(io.LimitReader(x, longestEntry+1))
	if err != nil || len(body) > longestEntry {
		return nil, invalid("the body is cut short, or too long for one entry; send one, or PUT the table")
	}
	x.r.Body = io.NopCloser(bytes.NewReader(body))
	changingEntry.Lock()
	return changingEntry.Unlock, nil
}

func (t table) readEntry() (only entry, err error) {
	count := 0
	err = t.readBody("binding-entry", func(e *entry) error {
		only = *e
		count++
		return nil
	})
	if err == nil && count != 1 {
		err = invalid("the body has %d entries; send one, or PUT or PATCH the binding-table", count)
	}
	return only, err
}

func (t table) create() error {
	e, err := t.readEntry()
	if err != nil {
		return err
	}
	row, err := t.rowOf(&e)
	if err != nil {
		return err
	}
	old, err := t.find(e.Key)
	if err == nil && len(old) > 0 {
		err = refusal{http.StatusConflict, "data-exists", e.Key + " has an entry already; PUT or PATCH that"}
	}
	if err == nil {
		err = t.add(&row)
	}
	if err == nil {
		t.w.Header().Set("Location",
			strings.TrimSuffix(t.r.URL.EscapedPath(), "/")+"/binding-entry="+url.QueryEscape(row.IPv6))
	}
	return err
}

func (t table) add(row *api.Binding) error {
	body, _ := json.Marshal(row) // numbers and text cannot fail
	return t.relay.Call(t.ctx, "POST", bindingsRoute, nil, bytes.NewReader(body), new(api.Added))
}

func (t table) changeEntry(key string) (status int, err error) {
	old, err := t.find(key)
	switch {
	case err != nil:
		return 0, err
	case len(old) > 1:
		return 0, api.Errorf(api.Conflict, "%s has %d bindings; change them with softwired binding", key, len(old))
	case len(old) == 0 && t.r.Method != http.MethodPut:
		return 0, notFound("there is no binding-entry %.80q; PUT it, or POST it to its table", key)
	case t.r.Method == http.MethodDelete:
		return http.StatusNoContent, t.remove(&old[0])
	}
	e, err := t.readEntry()
	if err != nil {
		return 0, err
	}
	if t.r.Method == http.MethodPatch {
		e.mergeWith(&old[0])
	}
	row, err := t.rowOf(&e)
	inPath, _ := parseKey(key)
	inBody, _ := parseKey(e.Key)
	switch {
	case err != nil:
		return 0, err
	case inPath != inBody:
		return 0, invalid("binding-ipv6info is %s in the path and %s in the body; make them alike", key, e.Key)
	case len(old) == 0:
		return http.StatusCreated, t.add(&row)
	}
	return http.StatusNoContent, t.update(&old[0], &row)
}

func (t table) remove(row *api.Binding) error {
	query := url.Values{
		"domain": {row.Domain}, "ipv4": {row.IPv4},
		"psid": {strconv.Itoa(row.PSID)}, "psid_length": {strconv.Itoa(row.PSIDLength)},
	}
	return t.relay.Call(t.ctx, "DELETE", bindingsRoute, query, nil, new(api.Binding))
}

// update moves a binding in one step, with its customer.
func (t table) update(old, row *api.Binding) error {
	switch {
	case reflect.DeepEqual(t.entryOf(old), t.entryOf(row)):
		return nil
	case old.Source == bindings.FromConfig.String() || old.Source == bindings.FromDHCP.String():
		return api.Errorf(api.Conflict, "the binding of %s comes from %s; change it there", old.IPv6, old.Source)
	case old.IPv6 != row.IPv6:
		return invalid("that would give the CE another address than %s; DELETE this entry, and add the new one",
			old.IPv6)
	}
	row.Customer = old.Customer
	return t.replace(true, func(add func(*api.Binding) error) error { return add(row) })
}

// readTable visits the bindings of the request's body, and refuses a key that comes twice.
func (t table) readTable(visit func(*api.Binding) error) error {
	seen := map[[16]byte]struct{}{}
	prefixes := map[netip.Prefix]bool{}
	return t.readBody("binding-table", func(e *entry) error {
		row, err := t.rowOf(e)
		if err != nil {
			return err
		}
		key := netip.MustParseAddr(row.IPv6).As16()
		if _, isRepeat := seen[key]; isRepeat {
			return invalid("%s has two entries; keep one", row.IPv6)
		}
		if p, _ := parseKey(e.Key); prefixes[p] {
			return invalid("%s has two entries; keep one", p)
		} else if !p.IsSingleIP() {
			prefixes[p] = true
		}
		if len(seen) == bindingfile.MaxCount {
			return api.Errorf(api.TooLarge, "there are more than %d entries; send fewer", bindingfile.MaxCount)
		}
		seen[key] = struct{}{}
		return visit(&row)
	})
}

// replace gives the table a list in place of all its entries, or of those with the same keys. A mistake in any entry
// leaves the table as it was.
func (t table) replace(sameIPv6 bool, list mgmt.BindingList) error {
	how := api.ImportOptions{Domain: t.domain.Name, Replace: true, SameIPv6: sameIPv6}
	how.Force = t.r.URL.Query().Get("force") == "true"
	_, err := t.relay.Import(t.ctx, how, list)
	if api.KindOf(err) == api.Conflict {
		return api.Errorf(api.Conflict, "%s", strings.Replace(err.Error(), api.AddForce, "add ?force=true", 1))
	}
	return err
}

package mgmt

import (
	"cmp"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/api"
)

// A query is a request's parameters. Its getters note the first fault and return a default.
type query struct {
	url.Values
	err error
}

func (q *query) fail(format string, args ...any) {
	if q.err == nil {
		q.err = api.Errorf(api.Invalid, format, args...)
	}
}

func newQuery(r *http.Request, known ...string) *query {
	values, err := url.ParseQuery(r.URL.RawQuery)
	q := &query{Values: values}
	if err != nil {
		q.fail("the parameters cannot be read (%.100v); escape them as in any URL", err)
	}
	for key := range values {
		if !slices.Contains(known, key) {
			q.fail("there is no parameter %.60q; use %s", key, cmp.Or(strings.Join(known, ", "), "none"))
		}
	}
	return q
}

func (q *query) number(key string, fallback, low, high int) int {
	if q.Get(key) == "" {
		return fallback
	}
	n, err := strconv.Atoi(q.Get(key))
	if err != nil || n < low || n > high {
		q.fail("%s %.60q is out of range; use %d to %d", key, q.Get(key), low, high)
		return fallback
	}
	return n
}

func (q *query) flag(key string) bool {
	on, err := strconv.ParseBool(cmp.Or(q.Get(key), "false"))
	if err != nil {
		q.fail("%s %.60q cannot be read; use true or false", key, q.Get(key))
	}
	return on
}

// prefix takes an address for the prefix that holds only it.
func (q *query) prefix(key string) netip.Prefix {
	text := q.Get(key)
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen())
	}
	p, err := netip.ParsePrefix(text)
	if err != nil && text != "" {
		q.fail("%s %.60q cannot be read; write an address or a prefix, such as 192.0.2.18 or 2001:db8:12:3400::/56",
			key, text)
	}
	return p.Masked()
}

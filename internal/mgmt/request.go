package mgmt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"go.uber.org/zap"

	"softwired/internal/api"
)

// ClientHeader says who asks. The gateway sets it from a certificate. On the socket it is the client's own word,
// which is as good as root's.
const ClientHeader = "Softwired-Client"

// UserHeader names the person for whom a client asks, as the console does. It is the client's own word.
const UserHeader = "Softwired-User"

// A request is what a handler works with. The getters of its parameters note the first fault and return a default.
// Reading it reads the body.
type request struct {
	*server
	url.Values
	ctx     context.Context
	http    *http.Request
	w       *response
	largest int64
	err     error
}

func newRequest(s *server, w *response, from *http.Request, to *route) *request {
	values, err := url.ParseQuery(from.URL.RawQuery)
	r := &request{server: s, Values: values, ctx: from.Context(), http: from, w: w, largest: to.largest}
	from.Body = http.MaxBytesReader(w.ResponseWriter, from.Body, to.largest)
	switch {
	case from.ContentLength > to.largest:
		r.err = r.tooLarge()
	case to.role == anybody: // probes and scrapers add parameters of their own
		return r
	case err != nil:
		r.fail("the parameters cannot be read (%.100v); escape them as in any URL", err)
	}
	for key := range values {
		if !slices.Contains(to.parameters, key) {
			r.fail("there is no parameter %.60q; use %s", key, cmp.Or(strings.Join(to.parameters, ", "), "none"))
		}
	}
	return r
}

func (r *request) client() string {
	name, _ := url.QueryUnescape(r.http.Header.Get(ClientHeader))
	return fmt.Sprintf("%.256s", cmp.Or(name, "the socket"))
}

// auditQuestion logs who asks what about a subscriber, since the answer is personal data.
func (r *request) auditQuestion(parameters url.Values) {
	fields := []zap.Field{zap.String("client", r.client()), zap.String("route", r.http.URL.Path)}
	if user, _ := url.QueryUnescape(r.http.Header.Get(UserHeader)); user != "" {
		fields = append(fields, zap.String("user", fmt.Sprintf("%.256s", user)))
	}
	for _, key := range slices.Sorted(maps.Keys(parameters)) {
		if value := parameters.Get(key); value != "" {
			fields = append(fields, zap.String(key, fmt.Sprintf("%.256s", value)))
		}
	}
	r.relay.Log.Audit.Info("asked", fields...)
}

// secureAudit waits until the audit lines so far are written. The log's own Fault reports a failure.
func (r *request) secureAudit() { _ = r.relay.Log.Audit.Sync() }

// Read gives the client a fresh time limit each time, and none once the body has ended.
func (r *request) Read(b []byte) (int, error) {
	_ = r.w.control.SetReadDeadline(time.Now().Add(clientTimeout))
	n, err := r.http.Body.Read(b)
	if errors.Is(err, io.EOF) {
		_ = r.w.control.SetReadDeadline(time.Time{})
	}
	if errors.As(err, new(*http.MaxBytesError)) {
		err = r.tooLarge()
	}
	return n, err
}

func (r *request) tooLarge() error {
	return api.Errorf(api.TooLarge, "the request is larger than %s; send less", humanize.IBytes(uint64(r.largest)))
}

// badBody returns the refusal of a body that cannot be used.
func badBody(kind api.Kind, err error) error {
	if api.KindOf(err) == api.TooLarge {
		return err
	}
	return api.Errorf(kind, "%v", err)
}

func (r *request) fail(format string, args ...any) {
	if r.err == nil {
		r.err = api.Errorf(api.Invalid, format, args...)
	}
}

func (r *request) number(key string, fallback, low, high int) int {
	if r.Get(key) == "" {
		return fallback
	}
	n, err := strconv.Atoi(r.Get(key))
	if err != nil || n < low || n > high {
		r.fail("%s %.60q is out of range; use %d to %d", key, r.Get(key), low, high)
		return fallback
	}
	return n
}

func (r *request) flag(key string) bool {
	on, err := strconv.ParseBool(cmp.Or(r.Get(key), "false"))
	if err != nil {
		r.fail("%s %.60q cannot be read; use true or false", key, r.Get(key))
	}
	return on
}

// prefix takes an address for the prefix that holds only it.
func (r *request) prefix(key string) netip.Prefix {
	text := r.Get(key)
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen())
	}
	p, err := netip.ParsePrefix(text)
	if err != nil && text != "" {
		r.fail("%s %.60q cannot be read; write an address or a prefix, such as 192.0.2.18 or 2001:db8:12:3400::/56",
			key, text)
	}
	return p.Masked()
}

func (r *request) time(key string) time.Time {
	t, err := time.Parse(time.RFC3339, r.Get(key))
	if err != nil {
		r.fail("%s %.60q cannot be read; write a time such as 2026-12-22T21:03:00Z", key, r.Get(key))
	}
	return t
}

func (r *request) seconds(key string, fallback, most int) time.Duration {
	return time.Duration(r.number(key, fallback, 1, most)) * time.Second
}

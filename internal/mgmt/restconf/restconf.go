// Package restconf serves RFC 8676's module ietf-softwire-br by RESTCONF (RFC 8040), in JSON. It runs in the gateway,
// and is a client of the relay's own API, so each change takes the same way as any other.
package restconf

import (
	"context"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/mgmt"
)

const (
	root      = "/restconf"
	hostMeta  = "/.well-known/host-meta"
	mediaType = "application/yang-data+json"
	// patience is how long a client may take to send or to take the next part.
	patience = time.Minute
)

// Serves reports whether a request is for this package.
func Serves(r *http.Request) bool {
	return r.URL.Path == hostMeta || r.URL.Path == root || strings.HasPrefix(r.URL.Path, root+"/")
}

var readMethods = []string{http.MethodGet, http.MethodHead, http.MethodOptions}

// OnlyReads reports whether a request is for this package, and changes nothing.
func OnlyReads(r *http.Request) bool { return Serves(r) && slices.Contains(readMethods, r.Method) }

// An exchange is one request, and the relay that it is about.
type exchange struct {
	w       http.ResponseWriter
	control *http.ResponseController
	r       *http.Request
	ctx     context.Context
	relay   *mgmt.Client
	path    []step // after the root
}

// A step is one part of a resource's path.
type step struct {
	name   string // with its module, if that was given
	key    string
	hasKey bool
}

// Serve answers a request, whose client may make it.
func Serve(w http.ResponseWriter, r *http.Request, relay *mgmt.Client) {
	x := &exchange{w: w, control: http.NewResponseController(w), r: r, ctx: r.Context(), relay: relay}
	defer func() { _ = x.control.SetWriteDeadline(time.Time{}) }()
	w.Header().Set("Cache-Control", "no-cache")
	if err := x.serve(); err != nil {
		Refuse(w, err)
	}
}

func (x *exchange) Read(b []byte) (int, error) {
	_ = x.control.SetReadDeadline(time.Now().Add(patience))
	n, err := x.r.Body.Read(b)
	if err != nil {
		_ = x.control.SetReadDeadline(time.Time{}) // the relay may now take its time
	}
	return n, err
}

func (x *exchange) Write(b []byte) (int, error) {
	_ = x.control.SetWriteDeadline(time.Now().Add(patience))
	return x.w.Write(b)
}

func (x *exchange) serve() error {
	if err := x.parsePath(); err != nil {
		return err
	}
	allowed := slices.Concat(readMethods, x.writeMethods())
	switch {
	case !slices.Contains(allowed, x.r.Method):
		x.w.Header().Set("Allow", strings.Join(allowed, ", "))
		return refusal{http.StatusMethodNotAllowed, "operation-not-supported", fmt.Sprintf(
			"this resource takes only %s; binding entries are written here, and all else by softwired fleet apply",
			strings.Join(allowed, ", "))}
	case x.r.Method == http.MethodOptions:
		x.w.Header().Set("Allow", strings.Join(allowed, ", "))
		x.w.Header().Set("Accept-Patch", mediaType)
		return nil
	case x.r.URL.Path == hostMeta:
		x.w.Header().Set("Content-Type", "application/xrd+xml")
		_, _ = io.WriteString(x, `<XRD xmlns="http://docs.oasis-open.org/ns/xri/xrd-1.0">`+
			`<Link rel="restconf" href="`+root+`"/></XRD>`+"\n")
		return nil
	case slices.Contains(readMethods, x.r.Method):
		return x.get()
	case !slices.Contains([]string{"", "force=true", "force=false"}, x.r.URL.RawQuery):
		return invalid("a change takes no parameter but force=true; leave the others out")
	case x.r.Method != http.MethodDelete && !isJSON(x.r.Header.Get("Content-Type")):
		return refusal{http.StatusUnsupportedMediaType, "invalid-value", "send the Content-Type " + mediaType}
	}
	return x.change()
}

func isJSON(header string) bool {
	kind, _, _ := mime.ParseMediaType(header)
	return kind == mediaType || kind == "application/json"
}

func acceptsJSON(header string) bool {
	return header == "" || slices.ContainsFunc(strings.Split(header, ","), func(one string) bool {
		return isJSON(one) || strings.Contains(one, "/*")
	})
}

func (x *exchange) parsePath() error {
	// A key may hold a slash, so the path is split before it is unescaped.
	for part := range strings.SplitSeq(strings.Trim(strings.TrimPrefix(x.r.URL.EscapedPath(), root), "/"), "/") {
		name, key, hasKey := strings.Cut(part, "=")
		name, errName := url.PathUnescape(name)
		key, errKey := url.PathUnescape(key)
		if errName != nil || errKey != nil {
			return invalid("the path cannot be read; escape its keys as in any URL")
		}
		if len(x.path) > 1 {
			name = strings.TrimPrefix(name, module)
		}
		if part != "" {
			x.path = append(x.path, step{name, key, hasKey})
		}
	}
	return nil
}

// A view is how much of a resource a client wants.
type view struct {
	depth         int
	config, state bool
}

func (x *exchange) view() (view, error) {
	const unbounded = 65535
	v := view{unbounded, true, true}
	query, err := url.ParseQuery(x.r.URL.RawQuery)
	if err != nil {
		return v, invalid("the parameters cannot be read; escape them as in any URL")
	}
	for name, values := range query {
		value := values[0]
		depth, _ := strconv.Atoi(strings.Replace(value, "unbounded", strconv.Itoa(unbounded), 1))
		switch {
		case len(values) > 1:
			return v, invalid("the parameter %.40q is given twice; give it once", name)
		case name == "depth" && depth >= 1 && depth <= unbounded:
			v.depth = depth
		case name == "content" && slices.Contains([]string{"all", "config", "nonconfig"}, value):
			v.config = value != "nonconfig"
			v.state = value != "config"
		default:
			return v,
				invalid("%.40s=%.40s cannot be used; give a depth from 1, or a content of all, config or nonconfig",
					name, value)
		}
	}
	return v, nil
}

func (x *exchange) get() error {
	if !acceptsJSON(x.r.Header.Get("Accept")) {
		return refusal{http.StatusNotAcceptable, "invalid-value", "only JSON is served; accept " + mediaType}
	}
	v, err := x.view()
	if err != nil {
		return err
	}
	target, err := x.resolve()
	if err != nil {
		return err
	}
	x.w.Header().Set("Content-Type", mediaType)
	if x.r.Method == http.MethodHead {
		return nil
	}
	if encode(x, target, v) != nil {
		panic(http.ErrAbortHandler) // part has been sent, and the client must not take that for the whole
	}
	return nil
}

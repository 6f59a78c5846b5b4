package mgmt

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/relay"
)

const (
	maxTraced    = 10000
	longestTrace = 3600 // seconds
)

func traceHandler(r Relay) handler {
	return func(w *response, request *http.Request) (any, error) {
		q := newQuery(request, "address", "port", "verdict", "count", "seconds")
		t := api.Trace{Count: q.number("count", 10, 1, maxTraced), Filter: relay.Filter{
			Prefix: q.prefix("address"), Port: q.number("port", 0, 1, 0xffff), Verdict: q.verdict(),
		}}
		ctx, cancel := context.WithTimeout(request.Context(),
			time.Duration(q.number("seconds", 60, 1, longestTrace))*time.Second)
		defer cancel()
		if q.err != nil {
			return nil, q.err
		}
		started := func() {
			w.Header().Set("Content-Type", "application/x-ndjson")
			_ = w.flush() // if the client has gone, ctx ends
		}
		return nil, r.Trace(ctx, t, started, func(e describe.Event) error {
			if err := w.encode(e); err != nil {
				return err
			}
			return w.flush()
		})
	}
}

func (q *query) verdict() string {
	// These befall a frame after the relay has let go of it.
	late := []string{"fragment_timeout", "tx_full", "handoff_full"}
	known := slices.DeleteFunc(append([]string{"forwarded", "consumed", "held", "dropped"}, relay.DropReasons()...),
		func(name string) bool { return slices.Contains(late, name) })
	name := strings.ToLower(q.Get("verdict"))
	switch {
	case slices.Contains(late, name):
		q.fail("%s is counted after a frame's trace has ended; trace held or forwarded frames instead", name)
	case name != "" && !slices.Contains(known, name):
		q.fail("there is no verdict %.60q; use one of %s", name, strings.Join(known, ", "))
	}
	return name
}

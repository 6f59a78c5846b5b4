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
	maxTraced        = 10000
	maxTracedInFleet = 1000 // since they pass through etcd
	longestTrace     = 3600 // seconds

	// LeftOutHeader says why a relay takes no part in a trace of the fleet. It comes once for each.
	LeftOutHeader = "Softwired-Left-Out"
)

func traceHandler(r Relay) handler {
	return func(w *response, request *http.Request) (any, error) {
		q := newQuery(request, "address", "port", "verdict", "count", "seconds", "fleet")
		ofFleet := q.flag("fleet")
		most := maxTraced
		if ofFleet {
			most = maxTracedInFleet
		}
		t := api.Trace{Count: q.number("count", 10, 1, most), Filter: relay.Filter{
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
		see := func(e describe.Event) error {
			if err := w.encode(e); err != nil {
				return err
			}
			return w.flush()
		}
		if !ofFleet {
			return nil, r.Trace(ctx, t, started, see)
		}
		fleet, err := r.Fleet()
		if err != nil {
			return nil, err
		}
		return nil, fleet.Trace(ctx, t, func(leftOut []string) {
			w.Header()[LeftOutHeader] = leftOut
			started()
		}, see)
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

package mgmt

import (
	"net/http"
	"strings"
	"time"
	"unicode"

	"softwired/internal/api"
)

const (
	day  = 24 * 3600 // seconds
	year = 365 * day
)

type controlHandlers struct{ Relay }

func controlRoutes(relay Relay) routes {
	h := controlHandlers{relay}
	return routes{
		"/v1/reload": {
			"POST": h.reload,
			"GET":  func(*response, *http.Request) (any, error) { return relay.TryReload() },
		},
		"/v1/reload/confirm": {"POST": func(*response, *http.Request) (any, error) { return relay.Confirm() }},
		"/v1/drain": {
			"POST":   h.drain,
			"DELETE": func(*response, *http.Request) (any, error) { return relay.Undrain() },
		},
		"/v1/blocks": {
			"GET":    func(*response, *http.Request) (any, error) { return relay.Blocks(), nil },
			"POST":   h.block,
			"DELETE": h.unblock,
		},
		"/v1/top": {"GET": h.top},
	}
}

func (h controlHandlers) reload(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "confirm_within")
	within := q.seconds("confirm_within", 0, day)
	if q.err != nil {
		return nil, q.err
	}
	return h.Reload(within)
}

func (h controlHandlers) drain(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "hold")
	hold := q.flag("hold")
	if q.err != nil {
		return nil, q.err
	}
	return h.Drain(hold)
}

func (h controlHandlers) block(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "subscriber", "seconds", "reason", "local")
	request := api.BlockRequest{
		Subscriber: q.Get("subscriber"), Period: q.seconds("seconds", 0, 10*year),
		Reason: q.reason(), Local: q.flag("local"), By: clientOf(r),
	}
	if q.err != nil {
		return nil, q.err
	}
	return h.Block(r.Context(), request)
}

func (h controlHandlers) unblock(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "subscriber", "local")
	request := api.BlockRequest{Subscriber: q.Get("subscriber"), Local: q.flag("local"), By: clientOf(r)}
	if q.err != nil {
		return nil, q.err
	}
	return h.Unblock(r.Context(), request)
}

func (h controlHandlers) top(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "seconds", "count", "fleet")
	period := q.seconds("seconds", 2, 600)
	count := q.number("count", 10, 1, 1000)
	ofFleet := q.flag("fleet")
	if q.err != nil {
		return nil, q.err
	}
	if !ofFleet {
		return h.Top(r.Context(), period, count)
	}
	fleet, err := h.Fleet()
	if err != nil {
		return nil, err
	}
	return fleet.Top(r.Context(), period, count)
}

func (q *query) seconds(key string, fallback, most int) time.Duration {
	return time.Duration(q.number(key, fallback, 1, most)) * time.Second
}

func (q *query) reason() string {
	const longest = 256
	if text := q.Get("reason"); len(text) > longest || strings.ContainsFunc(text, unicode.IsControl) {
		q.fail("the reason must be one line of at most %d bytes; shorten it", longest)
	}
	return q.Get("reason")
}

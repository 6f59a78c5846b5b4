package mgmt

import (
	"net/http"
	"time"
)

func controlRoutes(relay Relay) routes {
	const year = 365 * 24 * 3600
	return routes{
		"/v1/blocks": {
			"GET": func(*response, *http.Request) (any, error) { return relay.Blocks(), nil },
			"POST": func(_ *response, r *http.Request) (any, error) {
				q := newQuery(r, "subscriber", "seconds")
				seconds := q.number("seconds", 0, 1, 10*year)
				if q.err == nil {
					return relay.Block(q.Get("subscriber"), time.Duration(seconds)*time.Second)
				}
				return nil, q.err
			},
			"DELETE": func(_ *response, r *http.Request) (any, error) {
				q := newQuery(r, "subscriber")
				if q.err != nil {
					return nil, q.err
				}
				return relay.Unblock(q.Get("subscriber"))
			},
		},
		"/v1/top": {"GET": func(_ *response, r *http.Request) (any, error) {
			q := newQuery(r, "seconds", "count")
			seconds := q.number("seconds", 2, 1, 600)
			count := q.number("count", 10, 1, 1000)
			if q.err == nil {
				return relay.Top(r.Context(), time.Duration(seconds)*time.Second, count)
			}
			return nil, q.err
		}},
	}
}

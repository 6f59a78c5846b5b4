package mgmt

import (
	"bufio"
	"errors"
	"net/http"
	"strings"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/textfile"
	"softwired/internal/workers/ports"
)

const (
	limitsRoute       = "/v1/limits"
	maxSubscriberList = 16 << 20
)

type subscriberHandlers struct{ Relay }

func subscriberRoutes(relay Relay) routes {
	h := subscriberHandlers{relay}
	return routes{
		limitsRoute: {
			"GET":    func(*response, *http.Request) (any, error) { return relay.Limits(), nil },
			"POST":   h.limit,
			"DELETE": h.undoLimit,
		},
		"/v1/floods":    {"GET": func(*response, *http.Request) (any, error) { return relay.Floods(), nil }},
		"/v1/top/ports": {"GET": h.portUsage},
	}
}

func (h subscriberHandlers) limit(w *response, r *http.Request) (any, error) {
	q := newQuery(r, "subscriber", "rate", "seconds", "reason", "local")
	var rate model.BitRate
	if rate.UnmarshalText([]byte(q.Get("rate"))) != nil {
		q.fail("the rate %.40q cannot be read; write %s", q.Get("rate"), model.WantBitRate)
	}
	return h.changeLimits(w, r, q, api.LimitRequest{
		BitsPerSecond: uint64(rate), Period: q.seconds("seconds", 0, 10*year), Reason: q.reason(),
	})
}

func (h subscriberHandlers) undoLimit(w *response, r *http.Request) (any, error) {
	return h.changeLimits(w, r, newQuery(r, "subscriber", "local"), api.LimitRequest{})
}

// changeLimits takes the subscribers from the parameters, and from each line of the body.
func (h subscriberHandlers) changeLimits(w *response, r *http.Request, q *query, change api.LimitRequest) (any, error) {
	change.Subscribers = q.Values["subscriber"]
	change.Local = q.flag("local")
	change.By = clientOf(r)
	if q.err != nil {
		return nil, q.err
	}
	lines := bufio.NewScanner(textfile.Decode(http.MaxBytesReader(w.ResponseWriter, r.Body, maxSubscriberList)))
	for lines.Scan() {
		if line := strings.TrimSpace(lines.Text()); line != "" && line[0] != '#' {
			change.Subscribers = append(change.Subscribers, line)
		}
	}
	if errors.As(lines.Err(), new(*http.MaxBytesError)) {
		return nil, tooLarge(r)
	}
	if lines.Err() != nil {
		return nil, api.Errorf(api.Invalid, "the list cannot be read (%v); give a subscriber on each line", lines.Err())
	}
	limits, err := h.Limit(r.Context(), change)
	if err != nil {
		return nil, err
	}
	return api.Limited{Limit: limits[0], Count: len(limits)}, nil
}

func (h subscriberHandlers) portUsage(_ *response, r *http.Request) (any, error) {
	q := newQuery(r, "seconds", "count", "fleet")
	period := q.seconds("seconds", 10, 600)
	count := q.number("count", 10, 1, ports.MostListed)
	ofFleet := q.flag("fleet")
	if q.err != nil {
		return nil, q.err
	}
	if !ofFleet {
		usage, err := h.PortUsage(r.Context(), period, count)
		return ports.Join([]api.PortUsage{usage}, count), err
	}
	fleet, err := h.Fleet()
	if err != nil {
		return nil, err
	}
	return fleet.PortUsage(r.Context(), period, count)
}

package mgmt

import (
	"net/http"
	"reflect"
	"slices"
	"sync"

	"softwired/internal/api"
)

// A role is the least that a client must be to use a route.
type role int

const (
	anybody role = iota // who can reach the port of the metrics
	reader              // who changes nothing, and sees no packet
	admin
)

const usualBody = 64 << 10

// A route is one operation of the API.
type route struct {
	pattern    string // as http.ServeMux takes it
	role       role
	parameters []string
	largest    int64 // of its body
	answer     reflect.Type
	handle     func(*request) (any, error)
}

// on returns a route. A handler that writes its own answer returns a nil pointer to the type of that.
func on[T any](pattern string, r role, handle func(*request) (T, error), parameters ...string) route {
	return route{pattern, r, parameters, usualBody, reflect.TypeFor[T](), func(r *request) (any, error) {
		answer, err := handle(r)
		if value := reflect.ValueOf(answer); value.Kind() == reflect.Pointer && value.IsNil() {
			return nil, err
		}
		return answer, err
	}}
}

func (r route) withBody(largest int64) route {
	r.largest = largest
	return r
}

// routes are the whole API.
var routes = slices.Concat([]route{
	on("GET /metrics", anybody, serveMetrics),
	on("GET /healthz", anybody, health),
	on("GET /v1/status", reader, status),
	on("GET /v1/domains", reader, domains),
	on("GET /v1/floods", reader, floods),
	on("GET /v1/rate", reader, rate, "query"),
	on("GET /v1/top", reader, top, "seconds", "count", "fleet"),
	on("GET /v1/top/ports", reader, portUsage, "seconds", "count", "fleet"),
	on("GET /v1/trace", admin, trace, "address", "port", "verdict", "count", "seconds", "fleet"),
	on("GET /v1/lookup", reader, lookUp, "query", "at"),
	on("POST /v1/lookup", reader, lookUpAll).withBody(16 << 20),

	on("GET /v1/reload", reader, reload),
	on("POST /v1/reload", admin, reload, "confirm_within", "force"),
	on("POST /v1/reload/confirm", admin, confirm),
	on("POST /v1/drain", admin, drain, "hold", "dry_run", "force"),
	on("DELETE /v1/drain", admin, undrain),

	on("GET /v1/bindings", reader, listBindings, "domain", "ipv4", "ipv6", "source", "format"),
	on("POST /v1/bindings", admin, addBinding),
	on("DELETE /v1/bindings", admin, removeBinding, "domain", "ipv4", "psid", "psid_length"),
	// That has room for the most bindings that there may be, with every column.
	on("POST /v1/bindings/import", admin, importBindings, "domain", "replace", "same_ipv6", "dry_run", "format",
		"force").
		withBody(4 << 30),
	on("POST /v1/bindings/reseed", admin, reseed, "force"),

	on("GET /v1/fleet", reader, inFleet(fleetStatus)),
	on("DELETE /v1/fleet", admin, inFleet(forget), "name"),
	on("GET /v1/fleet/history", reader, fleetHistory),
	on("GET /v1/fleet/config", reader, sharedConfig, "revision"),
	on("POST /v1/fleet/apply", admin, inFleet(apply), "dry_run", "force", "watch", "unended").withBody(64 << 20),
	on("POST /v1/fleet/rollback", admin, rollback, "revision", "dry_run", "force", "watch"),
}, overrideRoutes(api.Block), overrideRoutes(api.Limit, "rate"))

// overrideRoutes returns those of /v1/blocks or /v1/limits.
func overrideRoutes(action api.Action, more ...string) []route {
	const longestList = 16 << 20
	path := " /v1/" + string(action) + "s"
	parameters := slices.Concat([]string{"subscriber"}, more, []string{"seconds", "reason", "local"})
	return []route{
		on("GET"+path, reader, listOverrides(action)),
		on("POST"+path, admin, override(action), parameters...).withBody(longestList),
		on("DELETE"+path, admin, override(action), "subscriber", "local").withBody(longestList),
	}
}

// routeOf returns the route that serves a request, or one that is for admins.
func routeOf(r *http.Request) route {
	_, pattern := patterns().Handler(r)
	if at := slices.IndexFunc(routes, func(known route) bool { return known.pattern == pattern }); at >= 0 {
		return routes[at]
	}
	return route{role: admin, largest: usualBody}
}

var patterns = sync.OnceValue(func() *http.ServeMux { return (&server{}).newMux(routes) })

// ReadersMay reports whether a request changes nothing, and shows no packet.
func ReadersMay(r *http.Request) bool { return routeOf(r).role <= reader }

// LargestBody returns how many bytes a request may send.
func LargestBody(r *http.Request) int64 { return routeOf(r).largest }

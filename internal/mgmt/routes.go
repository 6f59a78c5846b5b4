package mgmt

import (
	"net/http"
	"reflect"
	"slices"
	"sync"

	"softwired/internal/api"
)

// A Role is the least that a client must be to use a route.
type Role int

// The roles. Each may do all that those before it may.
const (
	anybody Role = iota // who can reach the port of the metrics
	Reader              // who changes nothing, and sees no packet
	Support             // who sees the headers of one subscriber's drops too
	Admin
)

const usualBody = 64 << 10

// A route is one operation of the API.
type route struct {
	pattern    string // as http.ServeMux takes it
	role       Role
	parameters []string
	largest    int64 // of its body
	answer     reflect.Type
	handle     func(*request) (any, error)
	isPersonal bool // it asks about subscribers, so each request is audited
}

// on returns a route. A handler that writes its own answer returns a nil pointer to the type of that.
func on[T any](pattern string, r Role, handle func(*request) (T, error), parameters ...string) route {
	erased := func(r *request) (any, error) {
		answer, err := handle(r)
		if value := reflect.ValueOf(answer); value.Kind() == reflect.Pointer && value.IsNil() {
			return nil, err
		}
		return answer, err
	}
	return route{pattern, r, parameters, usualBody, reflect.TypeFor[T](), erased, false}
}

func (r route) personal() route {
	r.isPersonal = true
	return r
}

func (r route) withBody(largest int64) route {
	r.largest = largest
	return r
}

// routes are the whole API.
var routes = slices.Concat([]route{
	on("GET /metrics", anybody, serveMetrics),
	on("GET /healthz", anybody, health),
	on("GET /v1/status", Reader, status),
	on("GET /v1/domains", Reader, domains),
	on("GET /v1/floods", Reader, floods),
	on("GET /v1/rate", Reader, rate, "query"),
	on("GET /v1/overview", Reader, overview, "fleet"),
	on("GET /v1/log", Admin, recentLog),
	on("GET /v1/subscriber", Support, subscriber, "query", "seconds").personal(),
	on("GET /v1/top", Reader, top, "seconds", "count", "fleet"),
	on("GET /v1/top/ports", Reader, portUsage, "seconds", "count", "fleet"),
	on("GET /v1/trace", Admin, trace, "address", "port", "verdict", "count", "seconds", "fleet").personal(),
	on("GET /v1/lookup", Reader, lookUp, "query", "at").personal(),
	on("GET /v1/lookup/span", Reader, lookUpSpan, "query", "from", "until").personal(),
	on("POST /v1/lookup", Reader, lookUpAll).withBody(16 << 20),

	on("GET /v1/reload", Reader, reload),
	on("POST /v1/reload", Admin, reload, "confirm_within", "force"),
	on("POST /v1/reload/confirm", Admin, confirm),
	on("POST /v1/drain", Admin, drain, "hold", "dry_run", "force"),
	on("DELETE /v1/drain", Admin, undrain),

	on("GET /v1/bindings", Reader, listBindings, "domain", "ipv4", "ipv6", "source", "format").personal(),
	on("POST /v1/bindings", Admin, addBinding),
	on("DELETE /v1/bindings", Admin, removeBinding, "domain", "ipv4", "psid", "psid_length"),
	// That has room for the most bindings that there may be, with every column.
	on("POST /v1/bindings/import", Admin, importBindings, "domain", "replace", "same_ipv6", "dry_run", "format",
		"force").
		withBody(4 << 30),
	on("POST /v1/bindings/reseed", Admin, reseed, "force"),

	on("GET /v1/fleet", Reader, inFleet(fleetStatus)),
	on("DELETE /v1/fleet", Admin, inFleet(forget), "name"),
	on("GET /v1/fleet/history", Reader, fleetHistory),
	on("GET /v1/fleet/config", Reader, sharedConfig, "revision"),
	on("POST /v1/fleet/apply", Admin, inFleet(apply), "dry_run", "force", "watch", "unended").withBody(64 << 20),
	on("POST /v1/fleet/rollback", Admin, rollback, "revision", "dry_run", "force", "watch"),
}, overrideRoutes(api.Block), overrideRoutes(api.Limit, "rate"))

// overrideRoutes returns those of /v1/blocks or /v1/limits.
func overrideRoutes(action api.Action, more ...string) []route {
	const longestList = 16 << 20
	path := " /v1/" + string(action) + "s"
	parameters := slices.Concat([]string{"subscriber"}, more, []string{"seconds", "reason", "local"})
	return []route{
		on("GET"+path, Reader, listOverrides(action)),
		on("POST"+path, Admin, override(action), parameters...).withBody(longestList),
		on("DELETE"+path, Admin, override(action), "subscriber", "local").withBody(longestList),
	}
}

// routeOf returns the route that serves a request, or one that is for admins.
func routeOf(r *http.Request) route {
	_, pattern := patterns().Handler(r)
	if at := slices.IndexFunc(routes, func(known route) bool { return known.pattern == pattern }); at >= 0 {
		return routes[at]
	}
	return route{role: Admin, largest: usualBody}
}

var patterns = sync.OnceValue(func() *http.ServeMux { return (&server{}).newMux(routes) })

// RoleFor returns the least that a client must be to make a request.
func RoleFor(r *http.Request) Role { return max(routeOf(r).role, Reader) }

// LargestBody returns how many bytes a request may send.
func LargestBody(r *http.Request) int64 { return routeOf(r).largest }

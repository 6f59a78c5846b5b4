package route

import (
	"slices"

	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Table is the rules, with a Route for each of their paths, and the links. It never changes.
type Table struct {
	Rules    *rules.Table
	Sieve    *rules.Sieve
	Routes   []Route
	Links    link.Links
	Domains  []string        // their names, by Route.Counters
	Carriers Carrier         // all that are in use
	Answerer *Route          // of the first domain with icmp_on_drop, or nil
	Leasing  []*rules.Domain // those that relay DHCP
}

// NewTable returns the table that follows previous, which may be nil.
func NewTable(r *rules.Table, internet, access link.Config, previous *Table) *Table {
	t := &Table{Rules: r, Sieve: r.Sieve(), Routes: make([]Route, len(r.Paths())), Domains: []string{""}}
	for i, d := range r.Domains() {
		if t.Domains = append(t.Domains, d.Name); d.DHCP.Server.IsValid() {
			t.Leasing = append(t.Leasing, &r.Domains()[i])
		}
	}
	var earlier *link.Links
	if previous != nil {
		if earlier = &previous.Links; slices.Equal(t.Domains, previous.Domains) {
			t.Domains = previous.Domains // so that workers see at a glance that their counters stay put
		}
	}
	t.Links = link.New(internet, access, earlier)
	for i, path := range r.Paths()[1:] {
		route := &t.Routes[i+1]
		*route = newRoute(path, &r.Domains()[path.Domain], &t.Links)
		t.Carriers |= route.Carrier
		if route.ICMPOnDrop && t.Answerer == nil {
			t.Answerer = route
		}
	}
	return t
}

// Refusals is the drop for each way in which nobody holds an address and port.
var Refusals = [...]verdict.Verdict{
	rules.NoRule: verdict.NoRule, rules.NoBinding: verdict.NoBinding, rules.ExcludedPort: verdict.ExcludedPort,
	rules.NeedsPort: verdict.NoPort, rules.Reserved: verdict.NoRule,
}

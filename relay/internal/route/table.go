package route

import (
	"net/netip"
	"slices"

	"softwired/pktio"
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
	SIIT     bool            // a domain has that mode
	Answerer *Route          // of the first domain with icmp_on_drop, or nil
	Leasing  []*rules.Domain // those that take DHCP

	dhcpServers []rules.Addr
}

// NewTable returns the table that follows previous, which may be nil.
func NewTable(r *rules.Table, links []link.Config, previous *Table) *Table {
	t := &Table{Rules: r, Sieve: r.Sieve(), Routes: make([]Route, len(r.Paths())), Domains: []string{""}}
	for i, d := range r.Domains() {
		if t.Domains = append(t.Domains, d.Name); d.DHCP.On() {
			t.addDHCPServers(d.DHCP.Servers())
			t.Leasing = append(t.Leasing, &r.Domains()[i])
		}
	}
	var earlier *link.Links
	if previous != nil {
		if earlier = &previous.Links; slices.Equal(t.Domains, previous.Domains) {
			t.Domains = previous.Domains // so that workers see at a glance that their counters stay put
		}
	}
	t.Links = link.New(links, earlier)
	for i, path := range r.Paths()[1:] {
		route := &t.Routes[i+1]
		*route = newRoute(path, &r.Domains()[path.Domain], &t.Links)
		t.Carriers, t.SIIT = t.Carriers|route.Carrier, t.SIIT || route.Explicit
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

// addDHCPServers puts them in a copy of the sieve, so that the assembly leaves what is for them to the Go loops.
func (t *Table) addDHCPServers(servers []netip.AddrPort) {
	if t.dhcpServers == nil {
		t.Sieve = new(*t.Sieve)
	}
	for _, server := range servers {
		a := rules.AddrFrom(server.Addr())
		t.dhcpServers = append(t.dhcpServers, a)
		t.Sieve.IPv4[a.Lo>>22] |= 1 << (a.Lo >> 16 & 63)
	}
}

// IsDHCPServer reports whether a is one of any domain's.
func (t *Table) IsDHCPServer(a rules.Addr) bool { return slices.Contains(t.dhcpServers, a) }

// SideOf returns the side from which a packet to dst came, on a link that carries both.
func (t *Table) SideOf(dst rules.Addr) pktio.Port {
	if t.Rules.Endpoint(dst) != 0 || t.SIIT && t.Rules.Remote6(dst) {
		return pktio.Access
	}
	return pktio.Internet
}

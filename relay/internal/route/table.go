package route

import (
	"net/netip"
	"slices"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/link"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Table is the rules, with a Route for each of their paths, and the links. It never changes.
type Table struct {
	Rules    *rules.Table
	Sieve    *rules.Sieve
	Routes   []Route
	Links    link.Links
	Policy   *policy.Policy
	Book     *count.Book
	Marks    bool            // a domain has any
	Carriers Carrier         // all that are in use
	SIIT     bool            // a domain has that mode
	Answerer *Route          // of the first domain with icmp_on_drop, or nil
	ISATAP   []uint64        // the top halves of the prefixes that have ISATAP hosts
	Leasing  []*rules.Domain // those that take DHCP

	dhcpServers, anycasts []rules.Addr
}

var unset = policy.New(nil, policy.DefaultLimits)

// NewTable returns the table that follows previous, which may be nil.
func NewTable(r *rules.Table, links []link.Config, previous *Table) *Table {
	t := &Table{Rules: r, Sieve: r.Sieve(), Routes: make([]Route, len(r.Paths())), anycasts: r.Anycasts(), Policy: unset}
	for i, d := range r.Domains() {
		if d.DHCP.On() {
			t.addDHCPServers(d.DHCP.Servers())
			t.Leasing = append(t.Leasing, &r.Domains()[i])
		}
	}
	var earlier *link.Links
	if previous != nil {
		earlier, t.Book, t.ISATAP = &previous.Links, previous.Book, previous.ISATAP
	}
	if previous == nil || unsafe.SliceData(r.Domains()) != unsafe.SliceData(previous.Rules.Domains()) { // as it is after an edit
		t.Book, t.ISATAP = count.NewBook(r, t.Book), isatapPrefixes(r)
	}
	t.Links = link.New(links, earlier)
	for i, path := range r.Paths()[1:] {
		route := &t.Routes[i+1]
		*route = newRoute(path, &r.Domains()[path.Domain], &t.Links)
		t.Carriers, t.SIIT = t.Carriers|route.Carrier, t.SIIT || route.Explicit
		if t.Marks = t.Marks || route.Marks.Any(); route.ICMPOnDrop && t.Answerer == nil {
			t.Answerer = route
		}
	}
	return t
}

func isatapPrefixes(t *rules.Table) (all []uint64) {
	for r := range t.Rules {
		if a := rules.AddrFrom(r.Inner.Addr()); r.Inner.Bits() >= 96 && tunnel.IsISATAP(a) && !slices.Contains(all, a.Hi) {
			all = append(all, a.Hi)
		}
	}
	return all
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

// Owns reports whether a is an address of the relay itself, as the internet sees it.
func (t *Table) Owns(a rules.Addr) bool { return t.Links.Owns(a) || slices.Contains(t.anycasts, a) }

// Account returns the one in which the packets of a match are counted.
func (t *Table) Account(m *rules.Match) int {
	if m.Path == 0 {
		return 0
	}
	return count.OfRule(m.Rule(), t.Routes[m.Path].Account)
}

// SideOf returns the side from which a packet to dst came, on a link that carries both.
func (t *Table) SideOf(dst rules.Addr) pktio.Port {
	if t.Rules.Endpoint(dst) != 0 || t.SIIT && t.Rules.Remote6(dst) {
		return pktio.Access
	}
	return pktio.Internet
}

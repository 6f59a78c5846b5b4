package fib

import (
	"net/netip"
	"slices"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/link"
	"softwired/relay/internal/meter"
	"softwired/relay/internal/policy"
	"softwired/relay/internal/tunnel"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A FIB is the rules, with an Adjacency for each of their paths, and the links. It never changes.
type FIB struct {
	Rules           *rules.Table
	Prefilter       *rules.Prefilter
	Adjacencies     []Adjacency
	Links           link.Links
	Policy          *policy.Compiled
	Meter           meter.Settings
	AccountNames    *count.AccountNames
	Marks           bool            // a domain has any
	Carriers        Carrier         // all that are in use
	SIIT            bool            // a domain has that mode
	FirstICMPOnDrop *Adjacency      // of the first domain with icmp_on_drop, or nil
	ISATAP          []uint64        // the top halves of the prefixes that have ISATAP hosts
	DHCPDomains     []*rules.Domain // those that take DHCP

	dhcpServers, anycasts []rules.Addr
}

var unset = policy.New(nil, policy.DefaultLimits)

// New returns the table that follows previous, which may be nil.
func New(r *rules.Table, links []link.Config, previous *FIB) *FIB {
	t := &FIB{
		Rules:       r,
		Prefilter:   r.Prefilter(),
		Adjacencies: make([]Adjacency, len(r.Paths())),
		anycasts:    r.Anycasts(),
		Policy:      unset,
		Meter:       meter.Settings{Rules: r, Rates: ratesOf(r), Buckets: &meter.Buckets{}},
	}
	for i, d := range r.Domains() {
		if d.DHCP.On() {
			t.addDHCPServers(d.DHCP.Servers())
			t.DHCPDomains = append(t.DHCPDomains, &r.Domains()[i])
		}
	}
	var earlier *link.Links
	if previous != nil {
		earlier = &previous.Links
		t.AccountNames = previous.AccountNames
		t.ISATAP = previous.ISATAP
		t.Meter.Buckets = previous.Meter.Buckets
	}
	// An edit of the bindings keeps the same domains, and so the same accounts.
	if previous == nil || unsafe.SliceData(r.Domains()) != unsafe.SliceData(previous.Rules.Domains()) {
		t.AccountNames = count.NewAccountNames(r, t.AccountNames)
		t.ISATAP = isatapPrefixes(r)
	}
	t.Links = link.New(links, earlier)
	for i, path := range r.Paths()[1:] {
		via := &t.Adjacencies[i+1]
		*via = newAdjacency(path, &r.Domains()[path.Domain], &t.Links)
		t.Carriers, t.SIIT = t.Carriers|via.Carrier, t.SIIT || via.Explicit
		t.Marks = t.Marks || via.Marks.Any()
		if via.ICMPOnDrop && t.FirstICMPOnDrop == nil {
			t.FirstICMPOnDrop = via
		}
	}
	return t
}

// ratesOf returns the subscriber_rate of each path, or nil if none has any.
func ratesOf(t *rules.Table) []meter.Rate {
	if !slices.ContainsFunc(t.Domains(), func(d rules.Domain) bool { return d.SubscriberRate > 0 }) {
		return nil
	}
	rates := make([]meter.Rate, len(t.Paths()))
	for i, path := range t.Paths()[1:] {
		rates[i+1] = meter.NewRate(t.Domains()[path.Domain].SubscriberRate)
	}
	return rates
}

func isatapPrefixes(t *rules.Table) (all []uint64) {
	for r := range t.Rules {
		a := rules.AddrFrom(r.Inner.Addr())
		if r.Inner.Bits() >= 96 && tunnel.IsISATAP(a) && !slices.Contains(all, a.Hi) {
			all = append(all, a.Hi)
		}
	}
	return all
}

// DropFor is the drop for each way in which nobody holds an address and port.
var DropFor = [...]verdict.Verdict{
	rules.NoRule: verdict.NoRule, rules.NoBinding: verdict.NoBinding, rules.ExcludedPort: verdict.ExcludedPort,
	rules.NeedsPort: verdict.NoPort, rules.Reserved: verdict.NoRule,
}

// addDHCPServers adds their addresses to a copy of the prefilter, so that the assembly leaves what is for them
// to the Go loops.
func (t *FIB) addDHCPServers(servers []netip.AddrPort) {
	if t.dhcpServers == nil {
		t.Prefilter = new(*t.Prefilter)
	}
	for _, server := range servers {
		a := rules.AddrFrom(server.Addr())
		t.dhcpServers = append(t.dhcpServers, a)
		t.Prefilter.IPv4[a.Lo>>22] |= 1 << (a.Lo >> 16 & 63)
	}
}

// IsDHCPServer reports whether a is one of any domain's.
func (t *FIB) IsDHCPServer(a rules.Addr) bool { return slices.Contains(t.dhcpServers, a) }

// Owns reports whether a is an address of the relay itself, as the internet sees it.
func (t *FIB) Owns(a rules.Addr) bool { return t.Links.Owns(a) || slices.Contains(t.anycasts, a) }

// Account returns the one in which the packets of a match are counted.
func (t *FIB) Account(m *rules.Match) int {
	if m.Path == 0 {
		return 0
	}
	return count.OfRule(m.Rule(), t.Adjacencies[m.Path].Account)
}

// SideOf returns the side from which a packet to dst came, on a link that carries both.
func (t *FIB) SideOf(dst rules.Addr) pktio.Port {
	if t.Rules.Endpoint(dst) != 0 || t.SIIT && t.Rules.Remote6(dst) {
		return pktio.Access
	}
	return pktio.Internet
}

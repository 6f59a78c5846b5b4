package rules

import (
	"math"
	"net/netip"
	"slices"
	"sort"
)

// A Table is a set of domains made ready for lookups. Any number of goroutines may read it, and it stays
// as it is for as long as it lives. That is for ever, unless it has an Editor: see Editor.ReleaseBefore.
// Its large parts hold no pointers, and the collector skips them.
type Table struct {
	trie      trie
	prefilter *Prefilter
	slots     []slot
	shapes    []shape

	domains   []Domain // without their bindings
	rules     []rule
	paths     []Path
	relayEnds []netip.Prefix // for each path

	globals   prefixTable // rules with IPv6 inside, by inner prefix
	sources   prefixTable // translating rules, by outer prefix
	outers    prefixTable // all rules, by outer prefix
	endpoints prefixTable // paths, by the relay's own address or prefix
	ipShift   int         // where every translating rule puts the IPv4 address in the interface ID, or none

	own              []netip.Addr // the relay's
	byIPv6           *bindingIndex
	refusesPrivate   bool
	hasPrefixHolders bool

	// For an Editor.
	edition     uint64        // 0 as it was built, and higher after each edit
	bound       []boundDomain // for each domain
	covers      prefixTable   // the IPv4 prefixes that a binding may be inside
	coverLeaves []leaf
}

// A slot is the holder of an IPv4 prefix, or of one PSID in it. Two fill a cache line.
type slot struct {
	base       Addr // a binding's address, or what a rule's addresses share
	shape      uint32
	path       uint32
	rule       int32 // or none
	psid       uint16
	psidLength uint8
	sources    uint8 // of a binding
}

const (
	configured = 1 << iota
	edited
)

// The first two slots have no prefix of their own.
const (
	unclaimedSlot = iota // what no domain claims: vacant, unless there is a siit domain
	reservedSlot         // martians and the relay's own addresses
)

// A rule is a layout with its place in the table.
type rule struct {
	path           uint32
	shape          uint32
	network        uint32 // the inner prefix, if IPv4
	rotation       uint32 // with IPv6 inside, takes the EA bits to their place
	base           Addr
	eaMask         Addr
	subscriberMask Addr // the mask of the bits that tell one subscriber from another
	origin
	layout
}

// A Path is what lies between the relay and a group of subscribers.
type Path struct {
	Domain         int  // index into Domains; negative on path 0, which leads nowhere
	Translates     bool // or else it is a tunnel
	Inner6         bool // subscribers use IPv6 through it, not IPv4
	OutsideSources bool // the subscribers are outside allowed_sources, so they may not send
	Explicit       bool // the domain is siit, which maps remote addresses by its rules too
	DMROverlaps    bool // the DMR also holds a tunnel's end, a link's address or an explicit mapping
	GlobalOnly     bool // private IPv4 addresses may not be written into its DMR, or be its tunnels' far ends
	MayFindPrivate bool // it is GlobalOnly, and the default of siit, which finds private addresses too
	Relay          Addr // a tunnel's end at the relay
	DMR            Embedding
}

// Domains returns the domains, without their bindings. The caller must not change them.
func (t *Table) Domains() []Domain { return t.domains }

// Domain returns the one that has a name, or nil.
func (t *Table) Domain(name string) *Domain {
	for i := range t.domains {
		if t.domains[i].Name == name {
			return &t.domains[i]
		}
	}
	return nil
}

// Paths returns the paths. The caller must not change them.
func (t *Table) Paths() []Path { return t.paths }

// HasIPv4Tunnels reports whether any subscriber has an IPv4 address on the access network.
func (t *Table) HasIPv4Tunnels() bool {
	return slices.ContainsFunc(t.relayEnds, func(p netip.Prefix) bool { return p.Addr().Is4() })
}

// A Miss is why nobody holds an address and port.
type Miss uint8

// The outcomes of a lookup.
const (
	Found        Miss = iota
	NoRule            // no domain claims the address
	NoBinding         // a domain claims it, but has given this part to nobody
	ExcludedPort      // the port is one of the low ones that are not shared out
	NeedsPort         // the address is shared
	Reserved          // the address is a martian, or the relay's own
)

// NoPort stands for the port of a packet that has none.
const NoPort = -1

// A Match is the outcome of a lookup.
type Match struct {
	To   Addr   // the subscriber, on the access network
	Path uint32 // index into Paths; set on a miss too, if a domain claims the address
	matchDetails
}

// matchDetails are a struct of their own, because Go keeps a struct in registers only up to four fields.
type matchDetails struct {
	Miss    Miss
	Shared  bool // the port has a say
	Claimed bool // by a rule, binding or pool, and not by the default of siit
	rule    int32
}

// Find returns where the holder of an inner address and port is.
func (t *Table) Find(a Addr, port int) Match {
	if !a.Is4() {
		i := t.globals.lookup(a)
		if i == none {
			return Match{matchDetails: matchDetails{Miss: NoRule, rule: none}}
		}
		r := &t.rules[i]
		return Match{To: r.transit(a), Path: r.path, matchDetails: matchDetails{Claimed: true, rule: i}}
	}

	l := t.trie.lookup(uint32(a.Lo))
	p := uint16(max(port, 0))
	at := t.pick(l, p)
	s := &t.slots[at]
	shape := &t.shapes[s.shape]
	m := Match{
		Path:         s.path,
		matchDetails: matchDetails{Shared: l.mask()|shape.psidMask != 0, Claimed: at > reservedSlot, rule: s.rule},
	}
	switch {
	case at == reservedSlot:
		m.Miss = Reserved
	case s.path == 0:
		m.Miss = NoRule
	case port == NoPort && m.Shared && !shape.reversed:
		m.Miss = NeedsPort
	case shape.floor == vacant.floor:
		m.Miss = NoBinding
	case shape.excludes(p):
		m.Miss = ExcludedPort
	default:
		m.To = shape.encode(s.base, a.Lo, shape.psid(p))
	}
	return m
}

// Shared reports whether the port has a say in who holds an IPv4 address.
func (t *Table) Shared(ip uint32) bool {
	l := t.trie.lookup(ip)
	return l.mask()|t.shapes[t.slots[l.first()].shape].psidMask != 0
}

func (r *rule) transit(a Addr) Addr { return a.rotate(uint(r.rotation)).and(r.eaMask).or(r.base) }

// pick returns the slot of l that holds port.
func (t *Table) pick(l leaf, port uint16) uint32 {
	if l&sparse != 0 {
		return t.search(l, port)
	}
	return l.first() + uint32(port)>>l.shift()&uint32(l.mask())
}

// search returns the slot that holds port in a sparse leaf, whose shift is the PSID offset.
// Its first slot is vacant, and the others are in the order of their ports.
func (t *Table) search(l leaf, port uint16) uint32 {
	slots := t.slots[l.first()+1:][:l.mask()]
	key := port << l.shift()
	n := sort.Search(len(slots), func(i int) bool { return slots[i].psid<<(16-slots[i].psidLength) > key })
	if n == 0 || key>>(16-slots[n-1].psidLength) != slots[n-1].psid {
		return l.first()
	}
	return l.first() + uint32(n)
}

// Endpoint returns a path whose tunnels end at a or whose DMR holds a, or 0.
func (t *Table) Endpoint(a Addr) uint32 { return uint32(max(t.endpoints.lookup(a), 0)) }

// RuleNumber returns the place of m's rule in its domain, from 1, or 0 if m is not from a rule.
func (t *Table) RuleNumber(m Match) int {
	if m.rule == none || !m.Claimed {
		return 0
	}
	return t.rules[m.rule].rule
}

// Rule returns the index of m's rule among those that Rules visits, or the largest uint32 if it has none.
func (m Match) Rule() uint32 {
	if !m.Claimed {
		return math.MaxUint32
	}
	return uint32(m.rule)
}

// A RuleName says which rule of which domain one is.
type RuleName struct {
	Domain int          // index into Domains
	Number int          // in the domain, from 1; 0 for the default of siit
	Inner  netip.Prefix // as the internet sees it; no other rule has the same, and the same PSID
	PSID   int          // if the rule is for one share of an address
}

// Rules visits the rules of all domains, in the config's order.
func (t *Table) Rules(yield func(RuleName) bool) {
	for i := range t.rules {
		if r := &t.rules[i]; !yield(RuleName{r.domain, r.rule, r.inner, r.ports.PSID}) {
			return
		}
	}
}

// Anycasts returns the subnet-router anycast address of each IPv6 prefix that a rule gives to the relay's
// own tunnel end (RFC 5969, section 5).
func (t *Table) Anycasts() (all []Addr) {
	for i := range t.paths {
		if p := &t.paths[i]; p.Inner6 {
			own, _ := t.Delegation(single(p.Relay.IP()))
			for _, s := range own {
				if s.Inner.Addr().Is6() && s.OuterAddress == p.Relay.IP() {
					all = append(all, AddrFrom(s.Inner.Addr()))
				}
			}
		}
	}
	return all
}

package rules

import (
	"fmt"
	"net/netip"
	"slices"

	"softwired/internal/sys/hugepages"
)

// Build checks the domains and makes their table. Addresses in own are the relay's, and no
// subscriber gets their packets. Any error is an *Error.
func Build(domains []Domain, own ...netip.Addr) (*Table, error) {
	b := builder{
		Table: &Table{
			slots:     []slot{unclaimedSlot: {rule: none}, reservedSlot: {rule: none}},
			trie:      trie{nodes: make([]leaf, fanout)},
			prefilter: &Prefilter{},
			own:       own,
			byIPv6:    &bindingIndex{},
			bound:     make([]boundDomain, len(domains)),
			shapes:    []shape{vacant},
			paths:     []Path{{Domain: -1}},
			relayEnds: []netip.Prefix{{}},
		},
		input:   domains,
		shapeAt: map[shape]uint32{vacant: 0},
	}
	rules, others := countClaims(domains)
	b.rules = make([]rule, 0, rules+1)
	b.claims = make([]claim, 0, rules+others)
	b.outerAt = make(map[outerKey]int32, rules)
	b.domains = make([]Domain, 0, len(domains))
	named := map[string]int{}
	for i := range domains {
		d := &domains[i]
		if first, taken := named[d.Name]; taken {
			return nil, b.fault(origin{domain: i},
				fmt.Errorf("domain %d has that name too; give each its own", first+1))
		}
		named[d.Name] = i
		if err := b.addDomain(i); err != nil {
			return nil, err
		}
		b.domains = append(b.domains, *d)
		b.domains[i].Bindings = nil
	}
	b.outerAt = nil
	b.hasPrefixHolders = slices.ContainsFunc(b.rules, func(r rule) bool {
		return r.inner.Addr().Is4() && r.eaLength < r.hostBits()
	})
	if err := b.placeClaims(own); err != nil {
		return nil, err
	}
	if err := b.index(own); err != nil {
		return nil, err
	}
	hugepages.Advise(b.slots)
	hugepages.Advise(b.trie.nodes)
	return b.Table, nil
}

type builder struct {
	*Table
	input         []Domain
	claims        []claim
	shapeAt       map[shape]uint32
	pathAt        map[pathKey]uint32
	outerAt       map[outerKey]int32
	coverPrefixes []netip.Prefix
}

type pathKey struct {
	domain                 int
	relay                  netip.Prefix
	inner6, outsideSources bool

	globalOnly, mayFindPrivate bool
}

type outerKey struct {
	domain int
	prefix netip.Prefix
	inner6 bool
}

func (b *builder) fault(o origin, err error) error {
	return &Error{Domain: o.domain, Rule: o.rule, Binding: o.binding, Place: o.describe(b.input), Problem: err.Error()}
}

func (b *builder) addDomain(index int) error {
	d := &b.input[index]
	at := origin{domain: index}
	switch d.Mode {
	case FourOverSix, LW4o6:
		return b.addBindings(index)
	case MAPT, FourViaSix, DIVIPD, SIIT:
		if err := checkDMR(d.DMR); err != nil && (d.Mode != SIIT || d.DMR.IsValid() || len(d.Rules) == 0) {
			return b.fault(at, err)
		}
	case MAPE, DIVIPDE, FourRDT, FourRDE, SAM, SixRD:
	default:
		return b.fault(at, fmt.Errorf("there is no mode %q", d.Mode))
	}
	if len(d.Rules) == 0 && d.Mode != SIIT {
		return b.fault(at, fmt.Errorf("it has no rule; add a [[domain.rule]]"))
	}
	for i := range d.Rules {
		at.rule = i + 1
		if err := b.addRule(at, d, &d.Rules[i]); err != nil {
			return b.fault(at, err)
		}
	}
	if d.Mode == SIIT && d.DMR.IsValid() && b.slots[unclaimedSlot].path == 0 {
		b.slots[unclaimedSlot] = b.compile(origin{domain: index}, dmrLayout(d.DMR), d.DMR)
	}
	return nil
}

func (b *builder) addRule(at origin, d *Domain, r *Rule) error {
	l, err := newLayout(d, r)
	if err != nil {
		return err
	}
	relay, err := relayEnd(d, r, &l)
	if err != nil {
		return err
	}
	key := outerKey{at.domain, l.outer, l.inner.Addr().Is6()}
	if other, taken := b.outerAt[key]; taken && !key.inner6 {
		return fmt.Errorf("rule %d has the prefix %s too, so a subscriber could not tell which rule is its own; "+
			"change one", other, l.outer)
	}
	b.outerAt[key] = int32(at.rule)

	s := b.compile(at, l, relay)
	if l.inner.Addr().Is4() {
		b.claims = append(b.claims, claim{
			slot:   s,
			ip:     uint32(AddrFrom(l.inner.Addr()).Lo),
			length: uint8(l.inner.Bits()),
			offset: uint8(l.ports.Offset),
		})
	}
	return nil
}

// relayEnd returns how a rule's subscribers address the relay: a DMR, or a single address.
func relayEnd(d *Domain, r *Rule, l *layout) (netip.Prefix, error) {
	switch {
	case d.Mode == FourRDT:
		return aftr(d, r)
	case d.Mode == FourRDE:
		p, err := aftr(d, r)
		return single(p.Addr()), err
	case d.Mode.Translates():
		return d.DMR, nil
	case l.outer.Addr().Is4():
		return single(d.BRAddress), checkAddr("br_address", d.BRAddress, 4)
	}
	return single(d.BRAddress), checkAddr("br_address", d.BRAddress, 6)
}

// compile enters a layout among the rules, and returns the slot for it.
func (b *builder) compile(at origin, l layout, relay netip.Prefix) slot {
	key := pathKey{domain: at.domain, relay: relay, inner6: l.inner.Addr().Is6()}
	key.globalOnly = isGlobalOnly(&b.input[at.domain], &l, relay)
	key.mayFindPrivate = key.globalOnly && at.rule == 0
	r := rule{origin: at, layout: l, path: b.path(key)}
	if l.inner.Addr().Is4() {
		var s shape
		s, r.base = l.shape()
		r.shape = b.shape(s)
		r.network = uint32(AddrFrom(l.inner.Addr()).Lo)
	} else {
		r.base = AddrFrom(l.outer.Addr())
		r.eaMask = span(end(l.outer), l.eaEnd())
		r.rotation = uint32(end(l.inner)-end(l.outer)) & 127
	}
	r.subscriberMask = span(0, l.eaEnd())
	if at.rule == 0 { // the DMR of siit, where each IPv4 address is one
		r.subscriberMask = span(0, 128-l.iid.ipShift)
	}
	b.rules = append(b.rules, r)
	s := slot{base: r.base, shape: r.shape, path: r.path, rule: int32(len(b.rules) - 1)}
	if l.fixedPSID {
		s.psid = uint16(l.ports.PSID)
		s.psidLength = uint8(l.ports.Length)
	}
	return s
}

func (b *builder) shape(s shape) uint32 {
	i, known := b.shapeAt[s]
	if !known {
		i = uint32(len(b.shapes))
		b.shapes = append(b.shapes, s)
		b.shapeAt[s] = i
	}
	return i
}

func (b *builder) path(key pathKey) uint32 {
	if b.pathAt == nil {
		b.pathAt = map[pathKey]uint32{}
		for i, p := range b.paths {
			known := pathKey{p.Domain, b.relayEnds[i], p.Inner6, p.OutsideSources, p.GlobalOnly, p.MayFindPrivate}
			b.pathAt[known] = uint32(i)
		}
	}
	if i, known := b.pathAt[key]; known {
		return i
	}
	mode := b.input[key.domain].Mode
	p := Path{
		Domain:         key.domain,
		Translates:     mode.Translates(),
		Inner6:         key.inner6,
		OutsideSources: key.outsideSources,
		Explicit:       mode == SIIT,
		GlobalOnly:     key.globalOnly,
		MayFindPrivate: key.mayFindPrivate,
	}
	if p.Translates {
		p.DMR = newEmbedding(key.relay)
	} else {
		p.Relay = AddrFrom(key.relay.Addr())
	}
	b.pathAt[key] = uint32(len(b.paths))
	b.paths = append(b.paths, p)
	b.relayEnds = append(b.relayEnds, key.relay)
	return b.pathAt[key]
}

// index makes the tables that are searched by IPv6 or outer address.
func (b *builder) index(own []netip.Addr) error {
	n := len(b.rules)
	globals := []netip.Prefix(nil)
	sources := make([]netip.Prefix, n)
	outers := make([]netip.Prefix, n)
	if slices.ContainsFunc(b.paths, func(p Path) bool { return p.Inner6 }) {
		globals = make([]netip.Prefix, n)
	}
	globalAt := map[netip.Prefix]origin{}
	shifts := make([]int, 0, n)
	for i, r := range b.rules {
		outers[i] = r.outer
		switch path := b.paths[r.path]; {
		case path.Inner6:
			if other, taken := globalAt[r.inner]; taken {
				return b.fault(r.origin,
					fmt.Errorf("%s is also in %s; remove or narrow one", r.inner, other.describe(b.input)))
			}
			globals[i] = r.inner
			globalAt[r.inner] = r.origin
		case path.Translates:
			sources[i] = r.outer
			shifts = append(shifts, none)
			if s := b.shapes[r.shape]; !path.Explicit && uint32(s.iidMask>>s.ipShift) == ^uint32(0) {
				shifts[len(shifts)-1] = int(s.ipShift)
			}
		}
	}
	b.ipShift = none
	if shifts = slices.Compact(shifts); len(shifts) == 1 {
		b.ipShift = shifts[0]
	}
	b.globals, b.outers = newPrefixTable(globals), newPrefixTable(outers)
	b.sources = b.outers
	if !slices.Equal(sources, outers) {
		b.sources = newPrefixTable(sources)
	}
	b.prefilter.set6(globals)
	b.endpoints = newPrefixTable(b.relayEnds)
	b.covers = newPrefixTable(b.coverPrefixes)
	b.markCrowded(own)
	return nil
}

// markCrowded finds the DMRs with a tunnel end, a port's address or an explicit mapping inside.
func (b *builder) markCrowded(own []netip.Addr) {
	mark := func(a Addr) {
		for i := b.endpoints.lookup(a); i != none; i = b.endpoints.wider[i] {
			if p := &b.paths[i]; p.Translates && !ipv4(p.DMR.Extract(a)).Martian() {
				p.DMROverlaps = true
			}
		}
	}
	for _, a := range own {
		mark(AddrFrom(a))
	}
	for _, p := range b.paths {
		mark(p.Relay)
	}
	for _, r := range b.rules {
		if p := &b.paths[r.path]; p.Explicit && r.rule > 0 && r.outer.Overlaps(b.relayEnds[r.path]) {
			p.DMROverlaps = true
		}
	}
}

func countClaims(domains []Domain) (rules, others int) {
	for i := range domains {
		rules += len(domains[i].Rules)
		others = others + len(domains[i].Bindings) + len(domains[i].IPv4Pools)
	}
	return rules, others
}

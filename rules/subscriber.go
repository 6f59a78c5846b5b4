package rules

import (
	"fmt"
	"net/netip"
	"slices"
)

// A Subscriber is what one customer holds, on both sides of the relay.
type Subscriber struct {
	Domain string
	Mode   Mode
	Rule   int // from 1; 0 for a binding, or the default of siit

	Inner netip.Prefix // as the internet sees it
	Ports PortSet
	Outer netip.Prefix // as the access network sees it

	// InnerAddress is one address in Inner, and OuterAddress is where the relay sends its packets.
	InnerAddress, OuterAddress netip.Addr

	// The rule's own prefixes, which Inner and Outer extend. Unset without a rule.
	RuleInner, RuleOuter netip.Prefix

	// AtLeast says that the relay does not know the length of the subscriber's prefix:
	// it holds this much, and perhaps a shorter prefix around it.
	AtLeast bool
}

// Holder returns who holds an inner address and port, or NoPort. The error says why nobody does.
func (t *Table) Holder(ip netip.Addr, port int) (Subscriber, error) {
	a := AddrFrom(ip)
	if a.Is4() != ip.Is4() {
		return Subscriber{}, fmt.Errorf("no rule covers %s", ip)
	}
	m := t.Find(a, port)
	switch m.Miss {
	case NoRule:
		return Subscriber{}, fmt.Errorf("no rule or binding covers %s", ip)
	case Reserved:
		return Subscriber{}, fmt.Errorf("no rule covers %s: it is reserved, or the relay's own", ip)
	}
	d := &t.domains[t.paths[m.Path].Domain]
	switch {
	case m.Miss == NeedsPort:
		return Subscriber{}, fmt.Errorf("%s is shared in domain %q; add the port, as in %s:1232", ip, d.Name, ip)
	case m.Miss == NoBinding && port == NoPort:
		return Subscriber{}, fmt.Errorf("%s has no binding in domain %q", ip, d.Name)
	case m.Miss == NoBinding:
		return Subscriber{}, fmt.Errorf("port %d of %s has no binding in domain %q", port, ip, d.Name)
	case !a.Is4():
		return t.ruleSubscriber(&t.rules[m.rule], a, m.To, t.rules[m.rule].eaLength), nil
	}

	s := &t.slots[t.pick(t.trie.lookup(uint32(a.Lo)), uint16(max(port, 0)))]
	if m.Miss == ExcludedPort && uint32(port) >= t.shapes[s.shape].floor {
		return Subscriber{}, fmt.Errorf("port %d is excluded: domain %q gives nobody the ports from %d up, "+
			"which are too few to go round", port, d.Name, t.rules[m.rule].ports.ceiling())
	}
	if m.Miss == ExcludedPort {
		return Subscriber{}, fmt.Errorf("port %d is excluded: domain %q gives nobody the ports below %d of a shared "+
			"address",
			port, d.Name, t.shapes[s.shape].floor)
	}
	if m.rule == none {
		return t.bindingSubscriber(uint32(a.Lo), s), nil
	}
	r := &t.rules[m.rule]
	if r.ports.Reversed && port == NoPort {
		return Subscriber{}, fmt.Errorf("%s may be shared in domain %q; add the port, as in %s:5000", ip, d.Name, ip)
	}
	length, isKnown := r.lengthFor(d, port)
	sub := t.ruleSubscriber(r, a, m.To, length)
	sub.AtLeast = !isKnown
	return sub, nil
}

// lengthFor returns how many EA bits the holder of a port has, and whether the relay knows that it has no fewer.
func (r *rule) lengthFor(d *Domain, port int) (length int, isKnown bool) {
	isKnown = !r.anyLength || r.ports.Length == 0 || r.fixesLength(d)
	if r.ports.Reversed && !isKnown && port < fourRDFloor {
		return r.hostBits(), false // no port set has such a port, so its holder has the whole address
	}
	return r.eaLength, isKnown
}

// FoldID moves a fragment's identification into the port set of its sender, so that no other subscriber of the
// address has it. q must have been answered. Each fragment of a datagram gets the same one, with no state.
func (t *Table) FoldID(q *Query, id uint16) uint16 {
	if uint(q.Rule) >= uint(len(t.rules)) {
		ports := t.portsOf(&t.slots[t.pick(t.trie.lookup(q.IP), q.Port)])
		return ports.foldBeside(q.Port, id)
	}
	r := &t.rules[q.Rule]
	if !r.anyLength {
		return r.ports.foldBeside(q.Port, id)
	}
	length, _ := r.lengthFor(&t.domains[r.domain], int(q.Port))
	ports := r.portsAt(length)
	return ports.foldBeside(q.Port, id)
}

// fixesLength reports whether the relay knows how long a subscriber's prefix is, in a mode that allows any length.
func (r *rule) fixesLength(d *Domain) bool {
	if d.Mode == SAM {
		return r.outer.Addr().Is4()
	}
	return d.Rules[r.rule-1].CEPrefixLength != 0
}

// Delegation returns what an outer prefix or address gets. A prefix may hold several bindings.
// The error says why it gets nothing.
func (t *Table) Delegation(p netip.Prefix) ([]Subscriber, error) {
	if found := slices.Collect(t.BindingsIn(p)); len(found) > 0 {
		return found, nil
	}
	a := AddrFrom(p.Masked().Addr())
	i := t.outers.lookup(a)
	for i != none && end(t.rules[i].outer) > end(p) {
		i = t.outers.wider[i]
	}
	if i == none || a.Is4() != p.Addr().Is4() {
		return nil, fmt.Errorf("no rule or binding covers %s", p)
	}
	var found []Subscriber
	var err error
	for prefix := t.rules[i].outer; i != none && t.rules[i].outer == prefix; i = t.outers.wider[i] {
		var sub Subscriber
		if sub, err = t.delegate(i, a, end(p)); err == nil {
			found = append(found, sub)
		}
	}
	if len(found) == 0 {
		return nil, err
	}
	return found, nil
}

// delegate returns what rule i gives the prefix of a that ends at the given bit.
func (t *Table) delegate(i int32, a Addr, prefixEnd int) (Subscriber, error) {
	r := &t.rules[i]
	place := r.describe(t.domains)
	need := prefixTo(a, r.eaEnd())
	if prefixEnd < r.eaEnd() && !r.anyLength || r.rule == 0 && prefixEnd < 128 {
		if r.rule == 0 {
			need = single(a.IP())
		}
		return Subscriber{}, fmt.Errorf("%s spans many subscribers of %s; ask for a /%d",
			prefixTo(a, prefixEnd), place, need.Bits())
	}
	sub := t.subscriberAt(r, a, prefixEnd)
	port, hasPorts := sub.Ports.first()
	if ratio := sub.Ports.Ratio; ratio > 0 && sub.Ports.PSID >= ratio {
		return sub, fmt.Errorf("%s would have PSID %d, and %s has only 0 to %d; delegate it to nobody",
			sub.Outer, sub.Ports.PSID, place, ratio-1)
	}
	if !hasPorts {
		return sub, fmt.Errorf("%s gets PSID %d from %s, and all its ports are excluded",
			sub.Outer, sub.Ports.PSID, place)
	}
	if m := t.Find(AddrFrom(sub.InnerAddress), port); m.rule != i && sub.Inner.IsSingleIP() {
		return sub, fmt.Errorf("%s would get %s from %s, but a longer prefix takes that address",
			sub.Outer, sub.InnerAddress, place)
	}
	return sub, nil
}

// subscriberAt returns what a rule's arithmetic gives the prefix of a that ends at the given bit.
func (t *Table) subscriberAt(r *rule, a Addr, prefixEnd int) Subscriber {
	var inner, outer Addr
	if r.inner.Addr().Is6() {
		inner = a.and(r.eaMask).rotate(uint(-r.rotation & 127)).or(AddrFrom(r.inner.Addr()))
		outer = r.transit(inner)
	} else {
		inner = t.decode(r, a)
		if r.rule > 0 {
			inner = t.decode(r, a.and(span(0, r.eaEnd())))
		}
		outer = t.shapes[r.shape].encode(r.base, inner.Lo, r.psidIn(a, r.ports.Length))
	}
	return t.ruleSubscriber(r, inner, outer, min(prefixEnd-end(r.outer), r.eaLength))
}

// ruleSubscriber describes the subscriber at outer who is known by the first length EA bits.
func (t *Table) ruleSubscriber(r *rule, inner, outer Addr, length int) Subscriber {
	d := &t.domains[r.domain]
	sub := Subscriber{
		Domain: d.Name, Mode: d.Mode, Rule: r.rule,
		Inner: single(inner.IP()), InnerAddress: inner.IP(),
		Outer: single(outer.IP()), OuterAddress: outer.IP(),
	}
	if r.rule == 0 {
		return sub
	}
	sub.RuleInner, sub.RuleOuter = r.inner, r.outer
	sub.Inner = prefixTo(inner, min(end(r.inner)+length, 128))
	sub.Outer = prefixTo(outer, end(r.outer)+length)
	sub.Ports = r.portsAt(length)
	sub.Ports.PSID = int(r.psidIn(outer, sub.Ports.Length))
	return sub
}

// portsAt returns the form of port set that goes with the first length EA bits.
func (l *layout) portsAt(length int) PortSet {
	psidBits := max(length-l.hostBits(), 0)
	switch {
	case !l.anyLength:
		return l.ports
	case l.ports.Reversed:
		return fourRDPorts(psidBits)
	default:
		return mapPorts(0, psidBits, 0)
	}
}

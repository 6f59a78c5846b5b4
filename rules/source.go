package rules

import (
	"math/bits"
	"net/netip"
)

// A translated packet has no IPv4 source to check its IPv6 source against. This file reads one
// out of the IPv6 address, and proves it by mapping it down again.

// Source returns the IPv4 address that a translated packet from a and port stands for. The match
// is Found only if Find leads back to a. Otherwise it is NeedsPort if a is well formed and the
// port is missing, NoRule if no rule holds a, and NoBinding if a is not the holder.
func (t *Table) Source(a Addr, port int) (Addr, Match) {
	// Most addresses say outright which IPv4 address they stand for, which saves finding their rule.
	if t.ipShift != none {
		ip := ipv4(uint32(a.Lo >> (t.ipShift & 63)))
		m := t.Find(ip, port)
		switch {
		case !t.paths[m.Path].Translates:
		case m.Miss == Found && m.To == a, m.Miss == NeedsPort && t.wellFormed(&t.rules[m.rule], a):
			return ip, m
		}
	}
	refusal := Match{matchDetails: matchDetails{Miss: NoRule, rule: none}}
	for i := t.sources.lookup(a); i != none; i = t.sources.wider[i] {
		r := &t.rules[i]
		ip := t.decode(r, a)
		m := t.Find(ip, port)
		ignoresTrailingBits := t.paths[r.path].Explicit && r.rule > 0 // RFC 7757, 3.3.2
		exact := m.To == a || ignoresTrailingBits && m.To == a.and(r.subscriberMask)
		if m.Miss == Found && exact && t.paths[m.Path].Translates {
			return ip, m
		}
		if port == NoPort && m.Shared && t.wellFormed(r, a) {
			return ip, Match{
				Path: r.path, matchDetails: matchDetails{Miss: NeedsPort, Shared: true, Claimed: true, rule: i},
			}
		}
		if refusal.Miss == NoRule {
			refusal = Match{Path: r.path, matchDetails: matchDetails{Miss: NoBinding, Claimed: true, rule: i}}
		}
	}
	return Addr{}, refusal
}

func (t *Table) decode(r *rule, a Addr) Addr { return ipv4(r.network | t.shapes[r.shape].decode(a)) }

// wellFormed reports whether a is the address of one of r's subscribers.
func (t *Table) wellFormed(r *rule, a Addr) bool {
	return t.shapes[r.shape].encode(r.base, t.decode(r, a).Lo, r.psidIn(a, r.ports.Length)) == a
}

// psidIn returns the first n bits of the PSID of the subscriber at a.
func (r *rule) psidIn(a Addr, n int) uint64 {
	if r.fixedPSID {
		return uint64(r.ports.PSID)
	}
	return a.field(end(r.outer)+r.hostBits(), n)
}

// SameSubscriber reports whether a is in the prefix delegated to the subscriber that m found.
func (t *Table) SameSubscriber(m Match, a Addr) bool {
	mask := span(0, t.rules[m.rule].eaEnd())
	return m.To.and(mask) == a.and(mask)
}

// Sender returns a match that leads to a, by the rule that holds a on the access network. It proves
// nothing about a. With no such rule, it is NoRule.
func (t *Table) Sender(a Addr) Match {
	i := t.outers.lookup(a)
	if i == none {
		return Match{To: a, matchDetails: matchDetails{Miss: NoRule, rule: none}}
	}
	return Match{To: a, Path: t.rules[i].path, matchDetails: matchDetails{Claimed: true, rule: i}}
}

// SubscriberKey identifies a subscriber. It returns what all the addresses of the subscriber in m have in common: its
// delegated prefix, or a binding's address. For a stranger it is the /56, which is what most subscribers get.
func (t *Table) SubscriberKey(m Match) Addr {
	switch {
	case m.rule != none:
		return m.To.and(t.rules[m.rule].subscriberMask)
	case m.Miss == Found || m.To.Is4():
		return m.To
	}
	return Addr{Hi: m.To.Hi &^ 0xff}
}

// SubscriberKeyOf identifies the subscriber of an answered query, among those of this table.
func (t *Table) SubscriberKeyOf(q *Query) Addr {
	if !t.hasPrefixHolders || uint(q.Rule) >= uint(len(t.rules)) {
		return q.To
	}
	return q.To.and(t.rules[q.Rule].subscriberMask)
}

// HasPrefixHolders reports whether any subscriber may have several IPv4 addresses. If none has, SubscriberKeyOf is
// q.To.
func (t *Table) HasPrefixHolders() bool { return t.hasPrefixHolders }

// SubscriberPrefix returns the prefix that identifies the subscriber in m. See SubscriberKey.
func (t *Table) SubscriberPrefix(m Match) netip.Prefix {
	length := 56
	if m.rule != none {
		mask := t.rules[m.rule].subscriberMask
		length = bits.OnesCount64(mask.Hi) + bits.OnesCount64(mask.Lo)
	} else if m.Miss == Found || m.To.Is4() {
		length = 128
	}
	return prefixTo(m.To, length)
}

// IPv4Position says where a translated subscriber's IPv6 address has its IPv4 address.
// It reports whether every translating rule writes the whole IPv4 address at one place in the
// interface ID. If so, a.Lo>>shift gives what Guess would, without a lookup.
func (t *Table) IPv4Position() (shift uint, ok bool) { return uint(t.ipShift), t.ipShift >= 0 }

// Guess returns the first IPv4 address that Source would try for a, or 0.
func (t *Table) Guess(a Addr) uint32 {
	if i := t.sources.lookup(a); i != none {
		return uint32(t.decode(&t.rules[i], a).Lo)
	}
	return 0
}

// Explicit returns the IPv4 address that a rule of the given siit domain gives a (RFC 7757, 3.3.2).
func (t *Table) Explicit(domain int, a Addr) (Addr, bool) {
	for i := t.sources.lookup(a); i != none; i = t.sources.wider[i] {
		if r := &t.rules[i]; r.domain == domain && r.rule > 0 {
			return t.decode(r, a), true
		}
	}
	return Addr{}, false
}

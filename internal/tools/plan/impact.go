package plan

import (
	"fmt"
	"math/big"
	"math/bits"
	"net/netip"
	"slices"

	"softwired/internal/api"
	"softwired/rules"
)

// Impact says who would be hit if one table replaced another. It counts every prefix that a rule has room
// for, since the relay does not know which are in use.
func Impact(before, after *rules.Table) []api.Affected {
	const budget = 1 << 18 // lookups
	all := []api.Affected{}
	changed := changedRules(before, after)
	for _, s := range changed {
		if a := s.count(before, after, max(budget/len(changed), 4)); a.Lose+a.Change > 0 {
			all = append(all, a)
		}
	}
	bound := make([]api.Affected, len(before.Domains()))
	for b := range before.Bindings(netip.IPv4Unspecified()) {
		d := &before.Domains()[b.Domain]
		ip := rules.AddrFrom(netip.AddrFrom4(b.IPv4))
		port := 0xffff&^(0xffff>>d.PSIDOffset) | int(b.PSID)<<(16-d.PSIDOffset-int(b.PSIDLength))
		was, is := before.Find(ip, port), after.Find(ip, port)
		if is.Miss != rules.Found || is.To != was.To || !sameRelayEnd(before, after, was, is) ||
			!samePorts(d, &b.Binding, after, is) {
			if left, _ := after.Delegation(netip.PrefixFrom(netip.AddrFrom16(b.IPv6), 128)); len(left) == 0 {
				bound[b.Domain].Lose++
			} else {
				bound[b.Domain].Change++
			}
		}
	}
	for i, a := range bound {
		a.Domain = before.Domains()[i].Name
		if a.Lose+a.Change > 0 {
			all = append(all, a)
		}
	}
	return all
}

func sameRelayEnd(before, after *rules.Table, was, is rules.Match) bool {
	a, b := before.Paths()[was.Path], after.Paths()[is.Path]
	return a.Relay == b.Relay && a.DMR == b.DMR && (a.OutsideSources || !b.OutsideSources)
}

func samePorts(d *rules.Domain, b *rules.Binding, after *rules.Table, is rules.Match) bool {
	if b.PSIDLength == 0 {
		return !is.Shared
	}
	s, _ := after.Holder(netip.AddrFrom4(b.IPv4),
		0xffff&^(0xffff>>d.PSIDOffset)|int(b.PSID)<<(16-d.PSIDOffset-int(b.PSIDLength)))
	return s.Ports.Length == int(b.PSIDLength) && s.Ports.Offset == d.PSIDOffset
}

// A changedRule is a rule that changes, or that a new rule overlaps.
type changedRule struct {
	domain string
	number int
	rules.RuleSummary
}

type wholeRule struct {
	rules.Rule
	domain string // all that its domain adds to the mapping
}

func eachRule(t *rules.Table, visit func(wholeRule, changedRule)) {
	for i, summary := range t.Summaries() {
		d := &t.Domains()[i]
		shared := fmt.Sprint(d.Mode, d.DMR, d.BRAddress, d.AFTRPrefix, d.LegacyIID, d.PlainIID, d.IPv4IID)
		for n, r := range d.Rules {
			visit(wholeRule{r, shared}, changedRule{d.Name, n + 1, summary.Rules[n]})
		}
	}
}

func changedRules(before, after *rules.Table) (changed []changedRule) {
	old, kept := map[wholeRule]bool{}, map[wholeRule]bool{}
	eachRule(before, func(r wholeRule, _ changedRule) { old[r] = true })
	var added []netip.Prefix
	eachRule(after, func(r wholeRule, s changedRule) {
		kept[r] = true
		if !old[r] {
			added = append(added, s.Inner, s.Outer)
		}
	})
	slices.SortFunc(added, netip.Prefix.Compare)
	// The longest prefix wins, so only one within a rule's own takes from it.
	hasAdded := func(p netip.Prefix) bool {
		at, _ := slices.BinarySearchFunc(added, p, netip.Prefix.Compare)
		return at < len(added) && p.Contains(added[at].Addr())
	}
	eachRule(before, func(r wholeRule, s changedRule) {
		if !kept[r] || hasAdded(s.Inner) || hasAdded(s.Outer) {
			changed = append(changed, s)
		}
	})
	return changed
}

// count compares at most so many of the rule's subscribers, spread over all.
func (s *changedRule) count(before, after *rules.Table, most int) api.Affected {
	width := min(s.EALength, 62)
	tried := min(width, bits.Len(uint(most))-1)
	a := api.Affected{Domain: s.domain, Rule: s.number, Estimated: tried < width}
	base := new(big.Int).SetBytes(s.Outer.Addr().AsSlice())
	length := s.Outer.Bits() + s.EALength
	for i := range uint64(1) << tried {
		index := i<<(width-tried) | i&(1<<(width-tried)-1)
		n := new(big.Int).Lsh(new(big.Int).SetUint64(index), uint(s.Outer.Addr().BitLen()-length))
		address, _ := netip.AddrFromSlice(n.Add(n, base).FillBytes(make([]byte, s.Outer.Addr().BitLen()/8)))
		was, _ := before.Delegation(netip.PrefixFrom(address, length))
		is, _ := after.Delegation(netip.PrefixFrom(address, length))
		switch {
		case len(was) == 0 || was[0].Domain != s.domain || was[0].Rule != s.number:
		case len(is) == 0:
			a.Lose += 1 << (width - tried)
		case was[0].Inner != is[0].Inner || was[0].Ports != is[0].Ports || was[0].OuterAddress != is[0].OuterAddress ||
			!sameRelayEnd(before, after, before.Sender(rules.AddrFrom(address)), after.Sender(rules.AddrFrom(address))):
			a.Change += 1 << (width - tried)
		}
	}
	return a
}

package rules

import (
	"cmp"
	"math/big"
	"net/netip"
	"slices"
)

// A Summary says what a domain offers.
type Summary struct {
	Rules          []RuleSummary
	Bindings       int
	Addresses      int    // IPv4 addresses with a binding
	OutsideSources int    // bindings outside allowed_sources
	Digest         uint64 // of the bindings: equal sets have equal digests
}

// A RuleSummary says what a rule offers if every subscriber has the longest prefix it allows.
type RuleSummary struct {
	Inner, Outer netip.Prefix
	// There are 2 to the power of this many prefixes, and unless Ports has a Ratio, as many subscribers.
	EALength  int
	Ports     PortSet
	AnyLength bool // a shorter prefix gets more
}

// Summaries returns a summary of each domain.
func (t *Table) Summaries() []Summary {
	all := make([]Summary, len(t.domains))
	for i := range all {
		all[i].Rules = slices.Grow(all[i].Rules, len(t.domains[i].Rules))
	}
	for _, r := range t.rules {
		if r.rule > 0 {
			ports := r.ports
			if !r.fixedPSID && !ports.Reversed { // 4rd tells the least that a subscriber gets, which PSID 0 has
				ports.PSID = cmp.Or(ports.Ratio, 1<<ports.Length) - 1 // low PSIDs may lose ports to the floor
			}
			all[r.domain].Rules = append(all[r.domain].Rules, RuleSummary{
				r.inner, r.outer, r.eaLength, ports, r.anyLength,
			})
		}
	}
	last := make([]uint32, len(all))
	for ref := range t.bindingsFrom(0) {
		s := &t.slots[ref.slot]
		path := &t.paths[s.path]
		sum := &all[path.Domain]
		sum.Bindings++
		if last[path.Domain] != ref.ip {
			last[path.Domain] = ref.ip
			sum.Addresses++
		}
		if path.OutsideSources {
			sum.OutsideSources++
		}
		for _, word := range [...]uint64{
			uint64(ref.ip)<<24 | uint64(s.psid)<<8 | uint64(s.psidLength),
			s.base.Hi,
			s.base.Lo,
			path.Relay.Hi,
			path.Relay.Lo,
		} {
			sum.Digest = (sum.Digest ^ sum.Digest>>29 ^ word) * 0x9e3779b97f4a7c15
		}
	}
	return all
}

// Subscribers returns how many the rule has room for.
func (r *RuleSummary) Subscribers() *big.Int {
	if r.Ports.Ratio > 0 {
		return new(big.Int).Lsh(big.NewInt(int64(r.Ports.Ratio)), uint(r.EALength-r.Ports.Length))
	}
	return new(big.Int).Lsh(big.NewInt(1), uint(r.EALength))
}

package count

import (
	"cmp"
	"slices"

	"softwired/rules"
)

// Rules is how many rules have an account of their own. With more, the accounts would not stay in the
// processor's cache, and each is several series for Prometheus.
const Rules = 1024

// Traffic is counted in accounts, which are numbered so that a burst loop finds one without a branch:
//
//	| 0: frames of no domain | one for each of the first rules | one for the rest of each domain |
const firstDomain = 1 + Rules

// OfDomain returns the account of the domain with this index.
func OfDomain(domain int) int { return firstDomain + domain }

// OfRule returns the account of a rule, as rules.Match has it, or else that of its domain.
func OfRule(rule uint32, domainAccount int) int {
	if rule < Rules {
		return 1 + int(rule)
	}
	return domainAccount
}

// AccountNames say whose the accounts are.
type AccountNames struct {
	Domains []string
	Rules   []rules.RuleName
}

// NewAccountNames returns the names of a table's accounts. That is previous, if it would be the same, so that
// workers see at a glance that their counters stay put.
func NewAccountNames(t *rules.Table, previous *AccountNames) *AccountNames {
	b := &AccountNames{}
	for i := range t.Domains() {
		b.Domains = append(b.Domains, t.Domains()[i].Name)
	}
	for name := range t.Rules {
		b.Rules = append(b.Rules, name)
		if len(b.Rules) == Rules {
			break
		}
	}
	if previous != nil && slices.Equal(b.Domains, previous.Domains) && slices.Equal(b.Rules, previous.Rules) {
		return previous
	}
	return b
}

// domainOf returns the index of the domain of an account other than 0.
func (b *AccountNames) domainOf(account int) int {
	if account < firstDomain {
		return b.Rules[account-1].Domain
	}
	return account - firstDomain
}

// moves returns the account in next of each of b's. A rule is known by its domain's name and its prefix. What a
// rule that is gone has counted stays with its domain.
func (b *AccountNames) moves(next *AccountNames) []int {
	domains := map[string]int{}
	kept := map[rules.RuleName]int{}
	for i, name := range next.Domains {
		domains[name] = OfDomain(i)
	}
	for i, r := range next.Rules {
		r.Domain = OfDomain(r.Domain)
		r.Number = 0
		kept[r] = 1 + i
	}
	moved := make([]int, OfDomain(len(b.Domains)))
	for i, name := range b.Domains {
		moved[OfDomain(i)] = domains[name]
	}
	for i, r := range b.Rules {
		r.Domain = moved[OfDomain(r.Domain)]
		r.Number = 0
		moved[1+i] = cmp.Or(kept[r], r.Domain)
	}
	return moved
}

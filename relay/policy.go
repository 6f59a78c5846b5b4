package relay

import (
	"net/netip"
	"slices"

	"softwired/relay/internal/border"
	"softwired/relay/internal/policy"
)

type (
	// A PacketFilter accepts, drops or limits the packets that it matches, as the internet sees them.
	PacketFilter = policy.Filter
	// An Action is what it does.
	Action = policy.Action
	// Limits bound the work and the memory that a flood can take.
	Limits = policy.Limits
	// An Allowance is one of them.
	Allowance = policy.Allowance
)

// The actions.
const (
	Accept = policy.Accept
	Drop   = policy.Drop
	Police = policy.Police
)

const (
	// MaxFilterEntries is how many prefixes and ranges of ports a policy's filters may have in all.
	MaxFilterEntries = 4096
	// MaxDatagrams is the most that Limits may allow.
	MaxDatagrams = border.MaxDatagrams
)

// DefaultLimits returns those of a Setup that was given no Policy.
func DefaultLimits() Limits { return policy.DefaultLimits }

// A Policy is filters, limits, and the subscribers who are blocked or have a rate of their own, worked out for engines.
type Policy struct {
	p     *policy.Compiled
	rates *SubscriberRates
}

// NewPolicy returns a policy that blocks nobody. The first filter that matches a packet decides.
func NewPolicy(filters []PacketFilter, limits Limits) Policy {
	return Policy{p: policy.New(filters, limits)}
}

// Blocking returns the policy with just these subscribers cut off, each known by a prefix on the access network.
func (p Policy) Blocking(subscribers []netip.Prefix) Policy {
	next := *p.p
	next.Blocks = policy.NewBlocks(subscribers)
	return Policy{&next, p.rates}
}

// Limiting returns the policy with just these subscribers held to rates of their own.
func (p Policy) Limiting(rates *SubscriberRates) Policy { return Policy{p.p, rates} }

// hasFiltersOf reports whether the filters of two setups have the same names, in the same order.
func (s *Setup) hasFiltersOf(other *Setup) bool {
	return slices.EqualFunc(s.fib.Policy.Filters, other.fib.Policy.Filters, func(a, b PacketFilter) bool {
		return a.Name == b.Name
	})
}

// With returns the setup with a policy.
func (s *Setup) With(p Policy) *Setup {
	table := *s.fib
	table.Policy = p.p
	table.Meter.Limits = p.rates
	return &Setup{&table}
}

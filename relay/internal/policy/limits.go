package policy

import (
	"time"

	"softwired/relay/internal/limit"
)

// An Allowance is a number for each worker: in all, and for any one sender or subscriber.
type Allowance struct{ All, Each int }

// Limits bound the work and the memory that a flood can take. The first four are so many a second.
type Limits struct {
	Errors, Answers, HostPackets, DHCPRequests Allowance

	Datagrams           Allowance // with fragments on their way, of each class
	FragmentTimeout     time.Duration
	OverloadedFragments int // a second, that an overloaded worker keeps until their first comes
}

// DefaultLimits are those of a config that sets none.
var DefaultLimits = Limits{
	Errors:       Allowance{1000, 100},
	Answers:      Allowance{5000, 1000},
	HostPackets:  Allowance{2000, 1000},
	DHCPRequests: Allowance{4000, 50},
	Datagrams:    Allowance{4096, 256}, FragmentTimeout: 5 * time.Second, OverloadedFragments: 200_000,
}

// A Pair is an Allowance for token buckets.
type Pair struct{ All, Each limit.Rate }

// Rates are the first four of the Limits.
type Rates struct{ Errors, Answers, Host, DHCP Pair }

func (l *Limits) rates() Rates {
	// Each may be spent this many milliseconds ahead.
	pair := func(a Allowance, all, each int) Pair {
		return Pair{limit.PerSecond(a.All, a.All*all/1000), limit.PerSecond(a.Each, a.Each*each/1000)}
	}
	return Rates{
		pair(l.Errors, 200, 640),
		pair(l.Answers, 100, 100),
		pair(l.HostPackets, 100, 200),
		pair(l.DHCPRequests, 50, 1000),
	}
}

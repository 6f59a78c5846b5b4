package api

import (
	"net/netip"
	"time"
)

// PortUsage is how many of their ports subscribers sent from during one count.
type PortUsage struct {
	Seconds        float64    `json:"seconds"`
	Ports          []PortUser `json:"ports"`            // the fullest
	FirstRangeOnly []PortUser `json:"first_range_only"` // some of those who seem to know only one range
	Missing        []string   `json:"missing,omitempty"`

	Ended   time.Time       `json:"-"`
	Domains []PortHistogram `json:"-"`
}

// A PortUser is one subscriber's part in that.
type PortUser struct {
	IPv6Prefix     netip.Prefix `json:"ipv6_prefix"`
	Domain         string       `json:"domain"`
	Address        netip.Addr   `json:"address"`
	PSID           int          `json:"psid"`
	InUse          int          `json:"in_use"`
	Of             int          `json:"of"`
	IsEstimate     bool         `json:"estimated"` // from a sample of its ports
	FirstRangeOnly bool         `json:"first_range_only"`

	// Seen is those ports themselves, with which the counts of several relays are joined. Only relays see it.
	Seen   []byte  `json:"seen,omitempty"`
	Weight float64 `json:"weight,omitempty"`
}

// PortShares are the upper bounds of a PortHistogram's buckets.
var PortShares = [...]float64{0.05, 0.1, 0.25, 0.5, 0.75, 0.9}

// A PortHistogram is the subscribers of one domain who sent anything, by the share of their ports that they used.
type PortHistogram struct {
	Domain                string
	UpTo                  [len(PortShares)]uint64
	Count, FirstRangeOnly uint64
	Sum                   float64
}

package api

import (
	"net/netip"
	"time"
)

// A Binding gives an IPv4 address, or some of its ports, to an IPv6 address.
type Binding struct {
	Domain     string     `json:"domain"`
	IPv4       string     `json:"ipv4"`
	PSID       int        `json:"psid"`
	PSIDLength int        `json:"psid_length"`
	IPv6       string     `json:"ipv6"`
	BRAddress  string     `json:"br_address"` // empty for the domain's
	Source     string     `json:"source"`
	Expires    *time.Time `json:"expires"`
	Client     string     `json:"client,omitempty"` // of a lease: hashes that stand for its DHCP client
	Customer   string     `json:"customer,omitempty"`
}

// Added is a binding that was added.
type Added struct {
	Binding
	Warning string `json:"warning,omitempty"`
}

// ImportOptions say what an import does besides adding its rows.
type ImportOptions struct {
	How
	Domain   string // of every row; if it is empty, each row names its own
	Replace  bool   // it removes those of the domain's bindings that it lacks, but for leases
	SameIPv6 bool   // it replaces only the bindings that have the IPv6 address of one of its rows
}

// Imported is the outcome of an import.
type Imported struct {
	Added   int `json:"added"`
	Already int `json:"already"` // were there, or came twice
	Expired int `json:"expired"` // leases that had run out
	Removed int `json:"removed"` // by a replacement, since its file lacked them
	// Rows of a backup that were the config's, and that this relay's config lacks.
	FromConfig int `json:"from_config"`

	Objections Objections `json:"objections,omitempty"` // of a dry run, or that were overridden
}

// Reseeded is the outcome of a reseed.
type Reseeded struct {
	Bindings int    `json:"bindings"`
	Replaced int    `json:"replaced"` // of etcd's, which this relay's copy lacked
	SavedTo  string `json:"saved_to,omitempty"`
}

// A Pool is how full one of a domain's ipv4_pools is. It counts leases if the relay is the domain's DHCP server,
// and otherwise addresses, with the ports of shared ones added up.
type Pool struct {
	Domain string       `json:"domain"`
	Prefix netip.Prefix `json:"prefix"`
	Size   uint64       `json:"size"`
	InUse  uint64       `json:"in_use"`
	Leases bool         `json:"leases"` // the relay leases from it
}

// Share returns how much of the pool is in use, from 0 to 1.
func (p Pool) Share() float64 { return float64(p.InUse) / float64(max(p.Size, 1)) }

// Unit returns what the pool is counted in.
func (p Pool) Unit() string {
	if p.Leases {
		return "leases"
	}
	return "addresses"
}

// DHCPCounts are of messages, since the start.
type DHCPCounts struct {
	Requests uint64 `json:"requests"` // of any type, from clients
	Offers   uint64 `json:"offers"`
	Acks     uint64 `json:"acks"`
	Naks     uint64 `json:"naks"`
	Declines uint64 `json:"declines"`
	Dropped  uint64 `json:"dropped"` // requests and servers' replies
}

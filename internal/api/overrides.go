package api

import (
	"net/netip"
	"time"
)

// An Action is what an override does to a subscriber.
type Action string

// The actions. Each is also the name of a command.
const (
	Block Action = "block" // drops its traffic
	Limit Action = "limit" // holds it to a rate of its own
)

// Actions has them all.
var Actions = []Action{Block, Limit}

// Participle returns what a subscriber is who has such an override.
func (a Action) Participle() string { return string(a) + "ed" }

// An Override is a block or a limit. A subscriber may have one of each that is the cluster's, and one of each that
// is the relay's own, which then counts.
type Override struct {
	Action        Action       `json:"action"`
	Subscriber    netip.Prefix `json:"subscriber"` // on the access network
	BitsPerSecond uint64       `json:"bits_per_second,omitempty"`
	Since         time.Time    `json:"since"`
	Until         time.Time    `json:"until,omitzero"`
	By            string       `json:"by,omitempty"`
	Reason        string       `json:"reason,omitempty"`

	// Version is set if it is the whole cluster's. Of two for one subscriber, the higher counts.
	Version int64 `json:"version,omitempty"`
}

// IsShared reports whether the override is the whole cluster's.
func (o *Override) IsShared() bool { return o.Version != 0 }

// An OverrideRequest makes or undoes the overrides of some subscribers, all or none.
type OverrideRequest struct {
	Action        Action
	Undo          bool
	Subscribers   []string // as queries of lookup
	BitsPerSecond uint64
	Period        time.Duration // 0: until further notice
	By, Reason    string
	Local         bool
}

// Overridden is the outcome of an OverrideRequest.
type Overridden struct {
	Override        // the first
	Count    int    `json:"count,omitempty"`
	Warning  string `json:"warning,omitempty"`
}

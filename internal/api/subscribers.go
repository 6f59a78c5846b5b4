package api

import (
	"net/netip"
	"time"

	"softwired/rules"
)

// A Block is a subscriber who is cut off.
type Block struct {
	Subscriber netip.Prefix `json:"subscriber"` // on the access network
	Since      time.Time    `json:"since"`
	Until      time.Time    `json:"until,omitzero"`
	By         string       `json:"by,omitempty"`
	Reason     string       `json:"reason,omitempty"`

	// Version is set if the block is the whole cluster's. Of two for one subscriber, the higher counts.
	Version int64  `json:"version,omitempty"`
	Warning string `json:"warning,omitempty"` // only in the answer to a change
}

// IsShared reports whether the block is the whole cluster's.
func (b *Block) IsShared() bool { return b.Version != 0 }

// A BlockRequest makes or undoes a block.
type BlockRequest struct {
	Subscriber string        // as a query of lookup
	Period     time.Duration // 0: until further notice
	By, Reason string
	Local      bool
}

// Top is the subscribers who had the most traffic and the most drops, by sampling.
type Top struct {
	Seconds   float64  `json:"seconds"`
	Senders   []Talker `json:"senders"`
	Receivers []Talker `json:"receivers"`
	Dropped   []Talker `json:"dropped"`
	Missing   []string `json:"missing,omitempty"` // why some relays of the fleet are left out
}

// A Talker is one of them.
type Talker struct {
	Subscriber     netip.Prefix `json:"subscriber"`
	Domain         string       `json:"domain"`  // empty if the sender is no subscriber
	Address        string       `json:"address"` // as the internet sees it
	PSID           int          `json:"psid"`
	Up             Speed        `json:"up"`
	Down           Speed        `json:"down"`
	DropsPerSecond float64      `json:"drops_per_second"`
	Relay          string       `json:"relay,omitempty"` // only for the whole fleet
}

// A Speed is of whole frames.
type Speed struct {
	PacketsPerSecond float64 `json:"packets_per_second"`
	BitsPerSecond    float64 `json:"bits_per_second"`
}

// Name fills in what each talker holds.
func (top *Top) Name(t *rules.Table) {
	for _, list := range [][]Talker{top.Senders, top.Receivers, top.Dropped} {
		for i := range list {
			if found, _ := t.Delegation(list[i].Subscriber); len(found) > 0 {
				list[i].Domain = found[0].Domain
				list[i].Address = found[0].InnerAddress.String()
				list[i].PSID = found[0].Ports.PSID
			}
		}
	}
}

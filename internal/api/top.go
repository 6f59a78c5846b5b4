package api

import (
	"math"
	"net/netip"

	"github.com/dustin/go-humanize"
)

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
	Relay          string       `json:"relay,omitempty"` // the names of those that saw it, only for the whole fleet
}

// A Speed is of whole frames.
type Speed struct {
	PacketsPerSecond float64 `json:"packets_per_second"`
	BitsPerSecond    float64 `json:"bits_per_second"`
}

// Add returns the sum of two.
func (s Speed) Add(more Speed) Speed {
	return Speed{s.PacketsPerSecond + more.PacketsPerSecond, s.BitsPerSecond + more.BitsPerSecond}
}

// Metric returns n with its SI prefix, ready for a unit.
func Metric(n float64) string {
	value, prefix := humanize.ComputeSI(math.Round(n))
	return humanize.FtoaWithDigits(value, 1) + " " + prefix
}

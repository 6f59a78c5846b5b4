package api

import (
	"net/netip"
	"time"
)

// A State is the verdict on a subscriber, in one word.
type State string

// The states, of which the first that holds counts.
const (
	Unprovisioned State = "unprovisioned" // no rule or binding has it
	Blocked       State = "blocked"
	Flooded       State = "flooded"
	Misconfigured State = "misconfigured" // its home router sends what the relay must refuse
	Unsure        State = "unknown"       // a relay did not answer, or nothing was watched
	Silent        State = "silent"
	OneWay        State = "one_way"
	Working       State = "working"
)

// A Subscriber is all that the relays know of one.
type Subscriber struct {
	Holder
	Customer string `json:"customer"`
	Nobody   string `json:"nobody,omitempty"` // why it has no address

	State   State    `json:"state"`
	Verdict string   `json:"verdict"` // the state, as a sentence
	Advice  []string `json:"advice"`

	BitsPerSecond uint64 `json:"bits_per_second,omitempty"` // that it is held to

	Seconds    float64   `json:"seconds"` // of the watch
	Forwarded  Packets   `json:"forwarded"`
	Relays     []AtRelay `json:"relays"`
	Missing    []string  `json:"missing,omitempty"` // why some relays of the fleet are left out
	PortsInUse []int     `json:"ports_in_use"`
	Floods     []Flood   `json:"floods"`

	Drops        []Drop `json:"drops"`         // the newest first
	AddressDrops []Drop `json:"address_drops"` // of packets for its shared address that were for none of its sharers
}

// Packets are those that went each way.
type Packets struct {
	Up   uint64 `json:"up"`
	Down uint64 `json:"down"`
}

// AtRelay is what one relay saw of a subscriber during the watch.
type AtRelay struct {
	Name string `json:"name"`
	Packets
	Arrived uint64 `json:"arrived"` // from the subscriber, whether they were forwarded or not
}

// A Drop is the packets of one subscriber that one relay has dropped for one reason.
type Drop struct {
	Time      time.Time `json:"time"` // of the last
	Since     time.Time `json:"since"`
	Relay     string    `json:"relay"`
	Reason    string    `json:"reason"`
	Direction string    `json:"direction"` // "up" from the subscriber, or "down"
	Count     uint64    `json:"count"`
	Filter    string    `json:"filter,omitempty"`
	ForNobody bool      `json:"for_nobody,omitempty"` // the sender was right, but nobody holds the destination
	Headers   []string  `json:"headers"`              // of the last few, the newest first
	Why       []string  `json:"why,omitempty"`
}

// The directions of a packet or a flood.
const (
	Down = "down"
	Up   = "up"
)

// A Watch asks a relay what it sees of one subscriber.
type Watch struct {
	Access  netip.Prefix // the subscriber, on the access network
	Address netip.Prefix // as the internet sees it; unset if it has none
	Home    netip.Prefix // around Access, where its home router may be sending from by mistake
	Period  time.Duration
}

// A Sighting is the answer.
type Sighting struct {
	AtRelay
	Ports        []byte // a bit for each that it sent from
	Drops        []Drop
	AddressDrops []Drop
	Floods       []Flood
}

// An Overview is how some relays are doing, and how they have been.
type Overview struct {
	Relays  []RelayOverview `json:"relays"`
	Missing []string        `json:"missing,omitempty"`
}

// A RelayOverview is one of them.
type RelayOverview struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	Health
	Load   float64    `json:"load"` // of its busiest worker
	Floods []Flood    `json:"floods"`
	Pools  []Pool     `json:"pools"`
	Hour   []Interval `json:"hour"` // the oldest first
}

// An Interval is a relay's rates over ten seconds.
type Interval struct {
	Ago               float64            `json:"seconds_ago"` // that it ended
	Rates                                // frames a second
	DownBitsPerSecond float64            `json:"down_bits_per_second"`
	UpBitsPerSecond   float64            `json:"up_bits_per_second"`
	Reasons           map[string]float64 `json:"reasons,omitempty"` // drops a second, of those that occurred
}

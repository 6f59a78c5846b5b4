package api

import (
	"net/netip"
	"time"
)

// A Flood is one direction of a subscriber who has stayed far over its rate.
type Flood struct {
	Subscriber netip.Prefix `json:"subscriber"` // on the access network
	Domain     string       `json:"domain"`
	Address    netip.Prefix `json:"address"` // as the internet sees it
	PSID       int          `json:"psid"`
	PSIDLength int          `json:"psid_length"`
	Ports      [][2]int     `json:"ports,omitempty"` // of a shared address; the status leaves them out
	Direction  string       `json:"direction"`       // "down" to the subscriber, or "up" from it
	Since      time.Time    `json:"since"`

	BitsPerSecond uint64      `json:"bits_per_second"` // its rate
	Dropped       Speed       `json:"dropped"`
	MadeOf        []FloodPart `json:"made_of"` // the largest first
}

// A FloodPart is one kind of packet in a flood.
type FloodPart struct {
	Protocol   string  `json:"protocol"`
	RemotePort int     `json:"remote_port,omitempty"` // if many packets have the same
	Remote     string  `json:"remote,omitempty"`      // the other end's address, if most have the same
	Fragments  bool    `json:"fragments"`
	Length     int     `json:"length"` // on average
	Share      float64 `json:"share"`  // of the packets
}

// Floods are the worst of those under way, and how many there are.
type Floods struct {
	Worst  []Flood      `json:"worst"`
	Counts []FloodCount `json:"counts"`
}

// A FloodCount is how many floods go one way, and are made mostly of one protocol.
type FloodCount struct {
	Direction string `json:"direction"`
	Protocol  string `json:"protocol"`
	Count     int    `json:"count"`
}

// A Rate is what the holder of an address and port is held to.
type Rate struct {
	Subscriber    netip.Prefix `json:"subscriber"`
	PSID          int          `json:"psid"`
	PSIDLength    int          `json:"psid_length"`
	BitsPerSecond uint64       `json:"bits_per_second"` // 0 if it has no rate
}

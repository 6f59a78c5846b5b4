package api

import (
	"net/netip"
	"time"
)

// A Trace asks for the next frames that pass all its tests. Its fields' names are those of a call through etcd.
type Trace struct {
	Prefix  netip.Prefix // holds an address of the packet, before or after the relay
	Port    int          // is either port; 0 for any
	Verdict string
	Count   int
}

// An Event is what became of one frame.
type Event struct {
	Time    time.Time `json:"time"`
	In      Packet    `json:"in"`
	Verdict string    `json:"verdict"`
	Dropped bool      `json:"dropped"`
	Domain  string    `json:"domain,omitempty"`
	Rule    int       `json:"rule,omitempty"`
	Out     []Packet  `json:"out"`
	Filter  string    `json:"filter,omitempty"`
	Why     []string  `json:"why,omitempty"`
	Relay   string    `json:"relay,omitempty"` // only in a trace of the whole fleet
}

// A Packet is a frame at a port.
type Packet struct {
	Port    string `json:"port"`
	Summary string `json:"summary"`
	Frame   []byte `json:"frame"`
}

package api

import "net/netip"

// Status is the state of a running relay.
type Status struct {
	Version       string      `json:"version"`
	UptimeSeconds float64     `json:"uptime_seconds"`
	Generation    uint64      `json:"generation"`
	Healthy       bool        `json:"healthy"`
	Draining      bool        `json:"draining"`
	Problems      []string    `json:"problems"`
	Warnings      []string    `json:"warnings"`
	Faults        []FaultKind `json:"faults"` // of those warnings that have one
	Config        string      `json:"config"` // the file's path
	Fingerprint   string      `json:"fingerprint"`
	DrainHeld     bool        `json:"drain_held"`

	Received  uint64            `json:"received"`
	Forwarded uint64            `json:"forwarded"`
	Consumed  uint64            `json:"consumed"`
	Held      uint64            `json:"held"`
	Dropped   map[string]uint64 `json:"dropped"`
	Rates     Rates             `json:"rates"`

	Ports     []Port     `json:"ports"`
	Workers   []Worker   `json:"workers"`
	Domains   []Domain   `json:"domains"`
	Rules     []Rule     `json:"rules"`
	Filters   []Filter   `json:"filters"`
	Blocks    []Override `json:"blocks"`
	Limits    int        `json:"limits"` // how many there are
	Floods    Floods     `json:"floods"`
	Buffers   Usage      `json:"buffers"`
	Fragments Usage      `json:"fragments"`
	Reloads   Reloads    `json:"reloads"`
	Cluster   *Cluster   `json:"cluster,omitempty"`

	Pools []Pool     `json:"pools"`
	DHCP  DHCPCounts `json:"dhcp"`

	PortUsage PortUsage `json:"-"` // the last count
	WrongSide [3]uint64 `json:"-"` // by pktio.Port: frames that came there, and were meant for the other side
}

// A Cluster is the state of the link to etcd.
type Cluster struct {
	Connected bool   `json:"connected"`
	Problem   string `json:"problem"`
	Revision  int64  `json:"revision"`

	Name           string      `json:"name"`
	Relays         FleetCounts `json:"relays"`
	ConfigRevision int         `json:"config_revision"` // of the shared config; 0 if it runs none that was applied
}

// Rates are frames a second, over the last second or two.
type Rates struct {
	Received  float64 `json:"received"`
	Forwarded float64 `json:"forwarded"`
	Dropped   float64 `json:"dropped"`
}

// A Port is one link of the relay, and what its device says.
type Port struct {
	Name     string    `json:"name"`
	Device   string    `json:"device"`
	Driver   string    `json:"driver"`
	MAC      string    `json:"mac"`
	VLAN     int       `json:"vlan"`
	Up       bool      `json:"up"`
	Mbps     int       `json:"mbps"`
	Missed   uint64    `json:"missed"`
	NoBuffer uint64    `json:"no_buffer"`
	RxErrors uint64    `json:"rx_errors"`
	TxErrors uint64    `json:"tx_errors"`
	Gateways []Gateway `json:"gateways"`

	Carries     []string          `json:"carries"`
	Bond        string            `json:"bond"`
	Members     []Member          `json:"members"`
	Problem     string            `json:"problem"`
	DriverStats map[string]uint64 `json:"driver_stats"`
}

// A Member is one device of a bond.
type Member struct {
	Name   string `json:"name"`
	Up     bool   `json:"up"`
	Active bool   `json:"active"`
	Mbps   int    `json:"mbps"`

	Problem string `json:"problem,omitempty"` // why it is out of service, if that is more than a link that is down
}

// A Gateway is a next hop. Its address or its MAC is empty if that is not known.
type Gateway struct {
	Address string `json:"address"`
	MAC     string `json:"mac"`
	Alive   bool   `json:"alive"`
}

// A Worker is one poll loop.
type Worker struct {
	Lcore             int     `json:"lcore"`
	Stuck             bool    `json:"stuck"`
	Received          uint64  `json:"received"`
	HandedOff         uint64  `json:"handed_off"`
	Load              float64 `json:"load"`
	BusySeconds       float64 `json:"busy_seconds"`
	LongestGapSeconds float64 `json:"longest_gap_seconds"`
	Pauses            uint64  `json:"pauses"`
	OverloadedSeconds float64 `json:"overloaded_seconds"`
}

// A Domain is one domain's size and traffic. Dropped has only the reasons that occurred.
type Domain struct {
	Name     string            `json:"name"`
	Mode     string            `json:"mode"`
	Rules    int               `json:"rules"`
	Bindings int               `json:"bindings"`
	Down     Traffic           `json:"down"`
	Up       Traffic           `json:"up"`
	Dropped  map[string]uint64 `json:"dropped"`
}

// A Rule is one rule's part of its domain's traffic.
type Rule struct {
	Domain  string       `json:"domain"`
	Rule    int          `json:"rule"`
	Prefix  netip.Prefix `json:"prefix"`
	Down    Traffic      `json:"down"`
	Up      Traffic      `json:"up"`
	Dropped uint64       `json:"dropped"`
}

// A Filter is what one [[filter]] has matched, and how much of that it dropped.
type Filter struct {
	Name    string `json:"name"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	Dropped uint64 `json:"dropped"`
}

// Traffic is what was forwarded in one direction.
type Traffic struct {
	Packets          uint64  `json:"packets"`
	Bytes            uint64  `json:"bytes"`
	PacketsPerSecond float64 `json:"packets_per_second"`
	BitsPerSecond    float64 `json:"bits_per_second"`
}

// Usage is how full a bounded store is.
type Usage struct {
	InUse int `json:"in_use"`
	Total int `json:"total"`
}

// Health is whether the relay should get traffic.
type Health struct {
	Healthy  bool     `json:"healthy"`
	Draining bool     `json:"draining"`
	Problems []string `json:"problems"`
	Warnings []string `json:"warnings"`

	Faults []FaultKind `json:"-"`
}

// TotalDropped returns the drops for all reasons.
func (s *Status) TotalDropped() (sum uint64) {
	for _, n := range s.Dropped {
		sum += n
	}
	return sum
}

// Load returns that of the busiest worker.
func (s *Status) Load() (load float64) {
	for _, w := range s.Workers {
		load = max(load, w.Load)
	}
	return load
}

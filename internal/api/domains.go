package api

import (
	"net/netip"
	"time"
)

// Mappings are how a relay's domains give out addresses and ports.
type Mappings struct {
	Started time.Time `json:"started"` // since when the counters run
	Domains []Mapping `json:"domains"`
}

// A Mapping is one domain's, without its bindings.
type Mapping struct {
	Name       string        `json:"name"`
	Mode       string        `json:"mode"`
	DMR        netip.Prefix  `json:"dmr,omitzero"`
	BRAddress  netip.Addr    `json:"br_address,omitzero"`
	PSIDOffset int           `json:"psid_offset"`
	MTU        int           `json:"mtu"`
	LinkMTU    int           `json:"link_mtu"`
	Hairpin    bool          `json:"hairpin"`
	ICMPOnDrop bool          `json:"icmp_on_drop"`
	Rules      []MappingRule `json:"rules,omitempty"` // only of MAP-T and MAP-E
}

// A MappingRule is one of MAP's.
type MappingRule struct {
	IPv4Prefix netip.Prefix `json:"ipv4_prefix"`
	IPv6Prefix netip.Prefix `json:"ipv6_prefix"`
	EALength   int          `json:"ea_length"`
	PSIDOffset int          `json:"psid_offset"`
	PSID       int          `json:"psid"`
	PSIDLength int          `json:"psid_length"`
}

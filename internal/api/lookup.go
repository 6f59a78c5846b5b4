package api

import (
	"cmp"
	"net/netip"
	"slices"
	"time"
)

// A Holder is one subscriber, as lookup finds it. A family that its mode does not use is left out.
type Holder struct {
	Query  string `json:"query"`
	Domain string `json:"domain"`
	Mode   string `json:"mode"`
	Rule   int    `json:"rule,omitzero"`

	Customer        string `json:"customer,omitempty"`        // the operator's own name for a binding
	SessionCustomer string `json:"holder_customer,omitempty"` // by the operator's records; only the command adds it
	// These say who made a binding, and when its lease ends. An answer about the past lacks them, and the overrides.
	Source  string    `json:"source,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	Blocked bool      `json:"blocked"`
	Block   *Override `json:"block,omitempty"`
	Limit   *Override `json:"limit,omitempty"`

	IPv4           netip.Addr   `json:"ipv4,omitzero"`
	IPv4Prefix     netip.Prefix `json:"ipv4_prefix,omitzero"` // if it has more than one address
	IPv6Prefix     netip.Prefix `json:"ipv6_prefix,omitzero"`
	IPv6Address    netip.Addr   `json:"ipv6_address,omitzero"`
	TunnelEndpoint netip.Addr   `json:"tunnel_endpoint,omitzero"`

	PSID       int      `json:"psid"`
	PSIDLength int      `json:"psid_length"`
	PortCount  int      `json:"port_count"`
	Ports      [][2]int `json:"ports"`
	AlsoPorts  [][2]int `json:"also_ports,omitzero"` // outside its set, but its own too, as are protocols with no ports
	AtLeast    bool     `json:"at_least,omitzero"`   // it may have a shorter prefix, and more

	At   time.Time `json:"at,omitzero"`
	Note string    `json:"note,omitempty"` // why an answer about the past needs care

	// The time of a report may be known only to lie between these. Its customer must be the same throughout.
	Earliest, Latest time.Time `json:"-"`

	PrefixBits []BitField `json:"prefix_bits,omitempty"`
	PortBits   []BitField `json:"port_bits,omitempty"`
}

// MayBeAt widens the time that the answer is about, to some moments.
func (h *Holder) MayBeAt(moments ...time.Time) {
	moments = append(slices.Clip(moments), cmp.Or(h.Earliest, h.At), cmp.Or(h.Latest, h.At))
	h.Earliest = slices.MinFunc(moments, time.Time.Compare)
	h.Latest = slices.MaxFunc(moments, time.Time.Compare)
}

// Access returns the subscriber's prefix on the access network, and the address in it to which the relay sends.
func (h *Holder) Access() (netip.Prefix, netip.Addr) {
	if end := h.TunnelEndpoint; end.IsValid() && end != h.IPv6Address {
		return netip.PrefixFrom(end, end.BitLen()), end
	}
	return h.IPv6Prefix, h.IPv6Address
}

// Address returns what the subscriber has on the internet.
func (h *Holder) Address() netip.Prefix {
	switch {
	case h.IPv4Prefix.IsValid():
		return h.IPv4Prefix
	case h.IPv4.IsValid() && (h.IPv4 != h.TunnelEndpoint || !h.IPv6Prefix.IsValid()):
		return netip.PrefixFrom(h.IPv4, h.IPv4.BitLen())
	}
	return h.IPv6Prefix
}

// A BitField is a run of bits, and what it means. A bit that may be either is an x.
type BitField struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// A Question asks who held an address and port at a time.
type Question struct {
	Query, At string

	IsWhole bool // the holders are wanted with their ports and bits

	// The answer.
	Holders []Holder
	Err     error
}

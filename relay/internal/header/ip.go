package header

import (
	"slices"

	"softwired/rules"
)

// IP protocol numbers.
const (
	ProtoHopByHop    = 0
	ProtoICMP        = 1
	ProtoIGMP        = 2
	ProtoIPv4        = 4
	ProtoTCP         = 6
	ProtoUDP         = 17
	ProtoDCCP        = 33
	ProtoIPv6        = 41
	ProtoRouting     = 43
	ProtoFragment    = 44
	ProtoAH          = 51
	ProtoICMPv6      = 58
	ProtoDestOptions = 60
	ProtoSCTP        = 132
	ProtoUDPLite     = 136
)

// DefaultTTL is that of the packets and tunnel headers that the relay makes.
const DefaultTTL = 64

// MaxLen is the longest packet that the relay handles.
const MaxLen = 0xffff

// The indexes of arrays that have something for each family.
const (
	V4 = iota
	V6
)

// Family returns V4 or V6.
func Family(v6 bool) int {
	if v6 {
		return V6
	}
	return V4
}

// IDs hands out IP identifications.
type IDs uint32

// IDStep is odd, so it visits every value of the low 16 bits, which is all that IPv4 keeps, before
// it repeats one.
const IDStep = 0x1e3779b1

// Next returns another identification.
func (ids *IDs) Next() uint32 {
	*ids += IDStep
	return uint32(*ids)
}

// IP is the fields that both families have.
type IP struct {
	Src, Dst   rules.Addr
	PayloadLen int    // after all IP headers
	Offset     int    // of a fragment, in bytes
	ID         uint32 // of an IPv4 packet, or in a Fragment header
	V6         bool
	TOS, TTL   uint8
	Proto      uint8 // after all IP headers
	DF         bool
	More       bool
	HasID      bool // IPv6 with a Fragment header, even one that says this is the only fragment
}

// IsFragment reports whether the packet is a part of its datagram.
func (h *IP) IsFragment() bool { return h.More || h.Offset > 0 }

// Len returns the length of what Append writes.
func (h *IP) Len() int {
	switch {
	case !h.V6:
		return IPv4Len
	case h.HasID:
		return IPv6Len + FragmentLen
	}
	return IPv6Len
}

// EtherType returns the type of a frame that carries the packet.
func (h *IP) EtherType() uint16 { return EtherType(h.V6) }

// EtherType returns the type of a frame that carries a family.
func EtherType(v6 bool) uint16 {
	if v6 {
		return TypeIPv6
	}
	return TypeIPv4
}

// Flags returns the IPv4 flags and fragment offset.
func (h *IP) Flags() uint16 {
	flags := uint16(h.Offset / 8)
	if h.DF {
		flags |= FlagDF
	}
	if h.More {
		flags |= FlagMF
	}
	return flags
}

// Append appends the header, with no options and no extension but a Fragment header.
func (h *IP) Append(b []byte) []byte {
	at := len(b)
	b = slices.Grow(b, h.Len())[:at+h.Len()]
	h.put(b[at:])
	return b
}

func (h *IP) put(b []byte) {
	if !h.V6 {
		first := (0x4500|uint64(h.TOS))<<48 | uint64(uint16(IPv4Len+h.PayloadLen))<<32 | uint64(uint16(h.ID))<<16 |
			uint64(h.Flags())
		second := uint32(h.TTL)<<24 | uint32(h.Proto)<<16
		addresses := h.Src.Lo<<32 | h.Dst.Lo
		be.PutUint64(b[12:20], addresses)
		be.PutUint64(b, first)
		be.PutUint32(b[8:], second|uint32(Sum(first).Add(uint64(second)).Add(addresses).Checksum()))
		return
	}
	next, length := h.Proto, h.PayloadLen
	if h.HasID {
		place := uint64(h.Offset)
		if h.More {
			place |= 1
		}
		be.PutUint64(b[IPv6Len:IPv6Len+FragmentLen], uint64(next)<<56|place<<32|uint64(h.ID))
		next = ProtoFragment
		length += FragmentLen
	}
	fixed := (*[IPv6Len]byte)(b)
	be.PutUint64(fixed[:], 6<<60|uint64(h.TOS)<<52|uint64(uint16(length))<<16|uint64(next)<<8|uint64(h.TTL))
	PutAddr6(fixed[8:], h.Src)
	PutAddr6(fixed[24:], h.Dst)
}

// IsIPv6 reports whether a bare packet says that it is IPv6.
func IsIPv6(packet []byte) bool { return len(packet) > 0 && packet[0]>>4 == 6 }

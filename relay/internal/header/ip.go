package header

import "softwired/rules"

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
func (h *IP) EtherType() uint16 {
	if h.V6 {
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
	if !h.V6 {
		first := (0x4500|uint64(h.TOS))<<48 | uint64(uint16(IPv4Len+h.PayloadLen))<<32 | uint64(uint16(h.ID))<<16 | uint64(h.Flags())
		second, addresses := uint32(h.TTL)<<24|uint32(h.Proto)<<16, h.Src.Lo<<32|h.Dst.Lo
		second |= uint32(Sum(first).Add(uint64(second)).Add(addresses).Checksum())
		return be.AppendUint64(be.AppendUint32(be.AppendUint64(b, first), second), addresses)
	}
	next, length := h.Proto, h.PayloadLen
	if h.HasID {
		next, length = ProtoFragment, length+FragmentLen
	}
	b = be.AppendUint64(b, 6<<60|uint64(h.TOS)<<52|uint64(uint16(length))<<16|uint64(next)<<8|uint64(h.TTL))
	b = AppendAddr6(AppendAddr6(b, h.Src), h.Dst)
	if !h.HasID {
		return b
	}
	place := uint64(h.Offset)
	if h.More {
		place |= 1
	}
	return be.AppendUint64(b, uint64(h.Proto)<<56|place<<32|uint64(h.ID))
}

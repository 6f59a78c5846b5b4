package header

import "softwired/rules"

// IPv6 sizes and offsets (RFC 8200).
const (
	IPv6Len     = 40
	FragmentLen = 8
	IPv6MinMTU  = 1280

	NextHeaderOffset   = 6
	segmentsLeftOffset = 3
)

// IPv6 is a packet.
type IPv6 []byte

func (h IPv6) TrafficClass() uint8 { return uint8(be.Uint16(h) >> 4) }
func (h IPv6) PayloadLen() int     { return int(be.Uint16(h[4:])) }
func (h IPv6) NextHeader() uint8   { return h[NextHeaderOffset] }
func (h IPv6) HopLimit() uint8     { return h[7] }
func (h IPv6) Src() rules.Addr     { return ReadAddr6(h[8:]) }
func (h IPv6) Dst() rules.Addr     { return ReadAddr6(h[24:]) }

func (h IPv6) SetTrafficClass(c uint8) { be.PutUint16(h, be.Uint16(h)&0xf00f|uint16(c)<<4) }
func (h IPv6) SetHopLimit(n uint8)     { h[7] = n }

// ReadAddr6 returns the IPv6 address at the start of b.
func ReadAddr6(b []byte) rules.Addr { return rules.Addr{Hi: be.Uint64(b), Lo: be.Uint64(b[8:])} }

// PutAddr6 writes an IPv6 address at the start of b.
func PutAddr6(b []byte, a rules.Addr) {
	be.PutUint64(b[8:], a.Lo)
	be.PutUint64(b, a.Hi)
}

// AppendAddr6 appends an IPv6 address to b.
func AppendAddr6(b []byte, a rules.Addr) []byte {
	return be.AppendUint64(be.AppendUint64(b, a.Hi), a.Lo)
}

// Fragment is a Fragment header.
type Fragment []byte

func (f Fragment) Offset() int { return int(be.Uint16(f[2:]) &^ 7) }
func (f Fragment) More() bool  { return f[3]&1 != 0 }
func (f Fragment) ID() uint32  { return be.Uint32(f[4:]) }

// IsExtension reports whether proto is a header that a router can step over.
func IsExtension(proto uint8) bool {
	return proto == ProtoHopByHop || proto == ProtoRouting || proto == ProtoFragment || proto == ProtoDestOptions
}

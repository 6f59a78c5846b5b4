// Package header reads and writes protocol headers in place. A header is a named []byte, and its
// accessors assume that the slice is long enough.
package header

import "encoding/binary"

var be = binary.BigEndian

// Ethernet sizes and types.
const (
	EthernetLen = 14
	VLANTagLen  = 4
	LinkRoom    = EthernetLen + VLANTagLen // the longest header

	TypeIPv4 = 0x0800
	TypeARP  = 0x0806
	TypeVLAN = 0x8100
	TypeIPv6 = 0x86dd
)

// A MAC is a link address in the low 48 bits. Zero is none.
type MAC uint64

// Broadcast is the MAC of every station.
const Broadcast MAC = 1<<48 - 1

// ReadMAC returns the address at the start of b.
func ReadMAC(b []byte) MAC { return MAC(be.Uint16(b))<<32 | MAC(be.Uint32(b[2:])) }

// Put writes m at the start of b.
func (m MAC) Put(b []byte) {
	be.PutUint16(b, uint16(m>>32))
	be.PutUint32(b[2:], uint32(m))
}

// IsGroup reports whether m is multicast or broadcast.
func (m MAC) IsGroup() bool { return m>>40&1 != 0 }

// Ethernet is a frame, with or without one 802.1Q tag.
type Ethernet []byte

func (e Ethernet) Dst() MAC     { return ReadMAC(e) }
func (e Ethernet) Src() MAC     { return ReadMAC(e[6:]) }
func (e Ethernet) Type() uint16 { return be.Uint16(e[e.Len()-2:]) }

// Len returns the length of the header.
func (e Ethernet) Len() int {
	if be.Uint16(e[12:]) == TypeVLAN {
		return EthernetLen + VLANTagLen
	}
	return EthernetLen
}

// VLAN returns the frame's VLAN, or 0.
func (e Ethernet) VLAN() uint16 {
	if e.Len() == EthernetLen {
		return 0
	}
	return be.Uint16(e[14:]) & 0xfff
}

// HasOtherTag reports whether the frame has a tag that no link can have: one of 802.1ad or its forerunner, or a second.
func (e Ethernet) HasOtherTag() bool {
	const typeServiceVLAN, typeOldServiceVLAN = 0x88a8, 0x9100
	kind := e.Type()
	return kind == TypeVLAN || kind == typeServiceVLAN || kind == typeOldServiceVLAN
}

// PutEthernet writes a header at the start of b, tagged unless vlan is 0.
func PutEthernet(b []byte, dst, src MAC, vlan, etherType uint16) {
	h := (*[EthernetLen]byte)(b)
	be.PutUint64(h[:], uint64(dst<<16|src>>32))
	be.PutUint32(h[8:], uint32(src))
	be.PutUint16(h[12:], etherType)
	if vlan != 0 {
		be.PutUint16(h[12:], TypeVLAN)
		be.PutUint32(b[14:], uint32(vlan)<<16|uint32(etherType))
	}
}

package header

// TCP and UDP sizes and offsets.
const (
	TCPLen            = 20
	TCPFlagsOffset    = 13
	TCPChecksumOffset = 16
	TCPFlagSYN        = 0x02
	tcpFlagRST        = 0x04

	UDPLen            = 8
	UDPChecksumOffset = 6

	tcpOptionMSS = 2
)

// UDP is a datagram.
type UDP []byte

func (u UDP) Length() int      { return int(be.Uint16(u[4:])) }
func (u UDP) Checksum() uint16 { return be.Uint16(u[UDPChecksumOffset:]) }

// SetChecksum stores sum, writing zero as 0xffff, since zero means that there is none.
func (u UDP) SetChecksum(sum uint16) {
	if sum == 0 {
		sum = 0xffff
	}
	be.PutUint16(u[UDPChecksumOffset:], sum)
}

// TCP is a segment.
type TCP []byte

// IsReset reports whether the payload of a packet is a TCP reset.
func IsReset(proto uint8, payload []byte) bool {
	return proto == ProtoTCP && len(payload) >= TCPLen && payload[TCPFlagsOffset]&tcpFlagRST != 0
}

// ClampMSS lowers the maximum segment size that a SYN offers to limit. It is safe on any slice.
func (t TCP) ClampMSS(limit uint16) {
	if len(t) < TCPLen || t[TCPFlagsOffset]&TCPFlagSYN == 0 {
		return
	}
	t = t[:min(int(t[12]>>4)*4, len(t))]
	for at := TCPLen; at <= len(t)-4; {
		option := be.Uint32(t[at : at+4])
		kind := option >> 24
		size := int(uint8(option >> 16))
		switch {
		case option>>16 == tcpOptionMSS<<8|4 && uint16(option) > limit:
			t.lowerMSS(at, uint16(option), limit)
		case kind == optionNop:
			size = 1
		case kind == optionEnd || size < 2:
			return
		}
		at += size
	}
}

// lowerMSS changes the option at an offset. It adjusts the checksum in 32 bits, for speed in a flood of SYNs.
func (t TCP) lowerMSS(at int, from, to uint16) {
	loss := uint32(from-to) << (8 * (at & 1)) // at an odd offset, the bytes fall in the other halves of their words
	sum := uint32(be.Uint16(t[TCPChecksumOffset:])) + loss
	be.PutUint16(t[TCPChecksumOffset:], uint16(sum%0xffff))
	be.PutUint16(t[at+2:], to)
}

// HasPorts reports whether a protocol's header starts with two ports.
func HasPorts(proto uint8) bool {
	return proto == ProtoUDP || proto == ProtoTCP || proto == ProtoDCCP || proto == ProtoSCTP || proto == ProtoUDPLite
}

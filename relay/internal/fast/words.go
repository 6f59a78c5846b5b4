package fast

import (
	"softwired/relay/internal/header"
	"softwired/rules"
)

// What is done a lane at a time reads and writes a header a word at a time, since a load or a store for each field
// costs twice as much.

// A word4 is the first eight bytes of an IPv4 header:
//
//	| 4: version | 4: header length | 8: TOS | 16: total length | 16: identification | 3: flags | 13: offset |
type word4 uint64

func newWord4(tos uint8, length int, id, flagsAndOffset uint16) word4 {
	return (0x4500|word4(tos))<<48 | word4(length)<<32 | word4(id)<<16 | word4(flagsAndOffset)
}

func (w word4) tos() uint8       { return uint8(w >> 48) }
func (w word4) length() int      { return int(uint16(w >> 32)) }
func (w word4) isFragment() bool { return w&fragmentBits != 0 }

// A word6 is the first eight bytes of an IPv6 header:
//
//	| 4: version | 8: traffic class | 20: flow label | 16: payload length | 8: next header | 8: hop limit |
type word6 uint64

func newWord6(class uint8, payloadLen int, next, hopLimit uint8) word6 {
	return 6<<60 | word6(class)<<52 | word6(payloadLen)<<16 | word6(next)<<8 | word6(hopLimit)
}

func (w word6) version() int    { return int(w >> 60) }
func (w word6) class() uint8    { return uint8(w >> 52) }
func (w word6) payloadLen() int { return int(uint16(w >> 16)) }
func (w word6) next() uint8     { return uint8(w >> 8) }
func (w word6) hopLimit() uint8 { return uint8(w) }

// put6 writes a link header and an IPv6 header, whose first word is given.
func (x *exit) put6(w *[linkRoom + header.IPv6Len]byte, first word6, src, dst rules.Addr) {
	x.putLinkHeader((*[linkRoom]byte)(w[:]))
	be.PutUint64(w[linkRoom:], uint64(first))
	header.PutAddr6(w[linkRoom+8:], src)
	header.PutAddr6(w[linkRoom+24:], dst)
}

// putHeader4 writes an IPv4 header. It adds the checksum.
func putHeader4(h *[header.IPv4Len]byte, first word4, ttl, proto uint8, addresses uint64) {
	second := uint32(ttl)<<24 | uint32(proto)<<16
	be.PutUint64(h[:], uint64(first))
	be.PutUint32(h[8:], second|uint32(header.Sum(uint64(first)+uint64(second)).Add(addresses).Checksum()))
	be.PutUint64(h[12:], addresses)
}

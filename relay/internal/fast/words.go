package fast

import "softwired/relay/internal/header"

// The Go loops read and write a header a word at a time, since a load or a store for each field costs twice as much.

// A word4 is the first eight bytes of an IPv4 header:
//
//	| 4: version | 4: header length | 8: TOS | 16: total length | 16: identification | 3: flags | 13: offset |
type word4 uint64

func newWord4(tos uint8, length int, id, flagsAndOffset uint16) word4 {
	return (0x4500|word4(tos))<<48 | word4(length)<<32 | word4(id)<<16 | word4(flagsAndOffset)
}

func (w word4) tos() uint8             { return uint8(w >> 48) }
func (w word4) length() int            { return int(uint16(w >> 32)) }
func (w word4) id() uint16             { return uint16(w >> 16) }
func (w word4) flagsAndOffset() uint16 { return uint16(w) }
func (w word4) offset() int            { return int(w&header.OffsetMask) * 8 }
func (w word4) more() bool             { return w&header.FlagMF != 0 }
func (w word4) isFragment() bool       { return w&(header.FlagMF|header.OffsetMask) != 0 }

// df returns 1 if the packet may not be fragmented, and otherwise 0, to index Adjacency.Longest without a branch.
func (w word4) df() int { return int(w >> 14 & 1) }

// isPlainHeader4 reports whether these 8, 4 and 8 bytes are an IPv4 header with no options and a good checksum.
// Such a header sums to a multiple of 0xffff, which one multiplication can test.
func isPlainHeader4(first word4, second uint32, addresses uint64) bool {
	return first>>56 == 0x45 && (uint64(first)+uint64(second)+addresses>>32+uint64(uint32(addresses)))%0xffff == 0
}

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

package header

import (
	"math/bits"

	"softwired/rules"
)

// A Sum is a ones' complement sum (RFC 1071), kept 64 bits wide until it is needed.
type Sum uint64

// Add returns s with v added.
func (s Sum) Add(v uint64) Sum {
	sum, carry := bits.Add64(uint64(s), v, 0)
	return Sum(sum + carry)
}

const vectorStep = 64

// Bytes returns s with b added. Only the last slice of a sum may have an odd length.
func (s Sum) Bytes(b []byte) Sum {
	if n := len(b) &^ (vectorStep - 1); n > 0 && hasVectors {
		// The sum in the other byte order is the same sum, with its bytes swapped (RFC 1071, 2B).
		s = s.Add(bits.ReverseBytes64(sumVectors(b[:n])))
		b = b[n:]
	}
	for ; len(b) >= 16; b = b[16:] {
		s = s.Add(be.Uint64(b)).Add(be.Uint64(b[8:]))
	}
	for ; len(b) >= 2; b = b[2:] {
		s = s.Add(uint64(be.Uint16(b)))
	}
	if len(b) == 1 {
		s = s.Add(uint64(b[0]) << 8)
	}
	return s
}

// Checksum returns the field that makes the sum come out right: zero if it already does.
func (s Sum) Checksum() uint16 {
	// Adding a word to its own rotation leaves the folded sum, carry and all, in the top half.
	half := uint32((uint64(s) + bits.RotateLeft64(uint64(s), 32)) >> 32)
	return ^uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

// Addresses returns the sum of two addresses of either family.
func Addresses(src, dst rules.Addr) Sum { return Sum(src.Hi).Add(src.Lo).Add(dst.Hi).Add(dst.Lo) }

// Pseudo returns the sum of the pseudo-header of either family.
func Pseudo(src, dst rules.Addr, proto uint8, length int) Sum {
	return Addresses(src, dst).Add(uint64(length) + uint64(proto))
}

// Adjusted returns a checksum for data that changed from one sum to another (RFC 1624). A checksum
// that was wrong stays wrong, as it should.
func Adjusted(checksum uint16, from, to Sum) uint16 {
	return to.Add(^uint64(from)).Add(uint64(^checksum)).Checksum()
}

// Adjust makes the checksum at the start of field Adjusted.
func Adjust(field []byte, from, to Sum) { be.PutUint16(field, Adjusted(be.Uint16(field), from, to)) }

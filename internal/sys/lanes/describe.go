package lanes

import (
	"encoding/binary"
	"unsafe"
)

// A Descriptor is the address of a packet, its length, and a word that is 0 as long as it is to be worked on.
type Descriptor struct {
	At      unsafe.Pointer
	Length  uint32 // in the low half
	Outcome uint32
}

// Describe gives each lane the address of a descriptor plus an offset, and what that leaves of its length. It returns
// the lanes that have no outcome. Any lanes that fill up the last vector get a spare place.
func Describe(all []Descriptor, at *Places, room *Column, offset int, spare uintptr) (open Set) {
	whole := len(all) &^ (Width - 1)
	open = describeVectors(all[:whole], at, room, offset)
	for i := whole; i < len(all); i++ {
		at[i] = uintptr(all[i].At) + uintptr(offset)
		room.Words()[i] = all[i].Length&0xffff - uint32(offset)
		open |= Set(1-min(all[i].Outcome, 1)) << i
	}
	for i := len(all); i%Width != 0; i++ {
		at[i] = spare
	}
	return open
}

// A Pattern is some bits of the first 24 bytes of a packet. The rest of its mask must be 0.
type Pattern struct{ Want, Mask [32]byte }

// Match returns the lanes whose packets start with the pattern.
func (p *Pattern) Match(all []Descriptor) (found Set) {
	if p.matchesAll(all) {
		return First(len(all))
	}
	word := func(b *[32]byte, at int) uint64 { return binary.NativeEndian.Uint64(b[at:]) }
	for i := range all {
		b := (*[32]byte)(all[i].At)
		wrong := (word(b, 0) ^ word(&p.Want, 0)) & word(&p.Mask, 0)
		wrong |= (word(b, 8) ^ word(&p.Want, 8)) & word(&p.Mask, 8)
		wrong |= (word(b, 16) ^ word(&p.Want, 16)) & word(&p.Mask, 16)
		found |= Set((wrong|-wrong)>>63^1) << (i % Chunk)
	}
	return found
}

package lanes

import "unsafe"

// A Bitmap is a set of words that may seem to have others too. It stays in the first-level cache, and so most words
// are ruled out with one load.
type Bitmap struct {
	// A word's bit is the top half of (word & Mask) * Factor.
	Mask, Factor uint32
	bits         [1 << 16 / 32]uint32
	octets       Octets // the first of each word
}

// Octets is a set of them, whose first is the top bit of its first word.
type Octets [8]uint32

// HashFactor is a Factor that spreads words of any pattern.
const HashFactor = 0x9e3779b1

// Add adds a word.
func (b *Bitmap) Add(word uint32) {
	bit := word & b.Mask * b.Factor >> 16
	b.bits[bit/32] |= 1 << (bit % 32)
	b.octets[word>>29] |= 1 << 31 >> (word >> 24 % 32)
}

// MayHave reports whether a word may have been added.
func (b *Bitmap) MayHave(word uint32) bool {
	bit := word & b.Mask * b.Factor >> 16
	return b.bits[bit/32]>>(bit%32)&1 != 0
}

// CatchFew is Catch for a bitmap whose Mask has the first octet, and whose words start with few different ones.
func (b *Bitmap) CatchFew(s Set, words *Column) (caught Set) {
	for v := range s.Vectors() {
		caught |= SetOf(HasOctet(&b.octets, Slide(words, v).V), v)
	}
	Done()
	for i := range (s & caught).All {
		if !b.MayHave(words.At(i)) {
			caught &^= Only(i)
		}
	}
	return s & caught
}

// Catch returns the lanes of a set whose words may have been added. It spends the first two columns of room.
func (b *Bitmap) Catch(s Set, words *Column, room *Quad) (caught Set) {
	mask, factor := Splat(b.Mask), Splat(b.Factor)
	for v := range s.Vectors() {
		hash, room := Slide(words, v).V.And(mask).Mul(factor), Slide(room, v)
		room[0].V, room[1].V = Field(hash, 21, 11), Field(hash, 16, 5)
	}
	Done()
	lookUp(s, &room[0], unsafe.Pointer(&b.bits))
	for v := range s.Vectors() {
		room := Slide(room, v)
		caught |= SetOf(Of(0).Greater(ShiftRight(room[0].V, room[1].V).ShiftAllLeft(31)), v)
	}
	Done()
	return caught & s
}

//go:build goexperiment.simd && amd64

package lanes

import (
	"math/bits"
	"simd/archsimd"
	"unsafe"
)

// Width is how many lanes a Vector has.
const Width = 8

// Form names this form.
const Form = "AVX2"

// IsUsable says whether this processor can run any function that uses vectors.
var IsUsable = archsimd.X86.AVX2()

type (
	// A Vector is signed, because AVX2 compares only such numbers, and Go shifts only those by a constant without SSE.
	// Use no method that the portable form lacks.
	Vector = archsimd.Int32x8
	// A Mask has a truth for each lane of a Vector.
	Mask = archsimd.Mask32x8
)

// A constant costs one load from these tables, and three instructions from a register. They are filled a word at a
// time, so that any processor can start the program.
var (
	small, lowBits        [256]Vector
	laneBits, signs, ones Vector
	byteOrder             archsimd.Int8x32
)

func init() {
	words := func(v *Vector) *[Width]uint32 { return (*[Width]uint32)(unsafe.Pointer(v)) }
	for lane := range Width {
		for i := range small {
			words(&small[i])[lane] = uint32(i)
			words(&lowBits[i])[lane] = 1<<i - 1
		}
		words(&laneBits)[lane] = 1 << lane
		words(&signs)[lane] = 0x80008000
		words(&ones)[lane] = 0x00010001
		(*[Width]uint32)(unsafe.Pointer(&byteOrder))[lane] = 0x00010203 + 0x04040404*uint32(lane%4)
	}
}

// Of returns a constant below 256 in every lane.
func Of(n uint8) Vector { return small[n] }

// Low returns the mask of so many low bits.
func Low(n uint8) Vector { return lowBits[n] }

// Splat returns any word in every lane.
func Splat(word uint32) Vector { return archsimd.BroadcastInt32x8(int32(word)) }

// Field returns n bits from a bit up. Both must be constants, and add up to 32 at most.
func Field(v Vector, from, n uint8) Vector { return v.ShiftAllRight(uint64(from)).And(lowBits[n]) }

// ShiftRight shifts zeros in. Like Vector.ShiftLeft, it gives 0 for a count that is negative, or above 31.
func ShiftRight(v, count Vector) Vector {
	return v.AsUint32x8().ShiftRight(count.AsUint32x8()).AsInt32x8()
}

// Select returns a where a mask is true, and elsewhere b.
func Select(m Mask, a, b Vector) Vector { return a.Merge(b, m) }

// Halves adds the two halves of each word, which is a step of a ones' complement sum.
func Halves(v Vector) Vector { return v.And(lowBits[16]).Add(ShiftRight(v, small[16])) }

// Biased is Halves less Bias, which saves an instruction.
func Biased(v Vector) Vector { return v.Xor(signs).AsInt16x16().DotProductPairs(ones.AsInt16x16()) }

// HasOctet reports whether a set has the first octet of each word.
func HasOctet(set *Octets, v Vector) Mask {
	words := (*(*Vector)(unsafe.Pointer(set))).Permute(v.ShiftAllRight(29).AsUint32x8())
	return small[0].Greater(words.ShiftLeft(Field(v, 24, 5)))
}

// Swap turns words to network byte order, or back.
func Swap(v Vector) Vector { return v.AsUint8x32().PermuteOrZeroGrouped(byteOrder).AsInt32x8() }

// SetOf returns the lanes of a mask, which is for vector v of its column.
func SetOf(m Mask, v int) Set { return Set(m.ToBits()) << (uint(v) * Width % Chunk) }

// MaskOf is the reverse of SetOf.
func MaskOf(s Set, v int) Mask {
	return Splat(uint32(s >> (uint(v) * Width % Chunk))).And(laneBits).Equal(laneBits)
}

// Done ends the use of vectors.
func Done() { archsimd.ClearAVXUpperBits() }

// transpose transposes the four squares of words in each half of four vectors.
func transpose(a, b, c, d Vector) (_, _, _, _ Vector) {
	ab0, ab1 := a.InterleaveLoGrouped(b).AsInt64x4(), a.InterleaveHiGrouped(b).AsInt64x4()
	cd0, cd1 := c.InterleaveLoGrouped(d).AsInt64x4(), c.InterleaveHiGrouped(d).AsInt64x4()
	return ab0.InterleaveLoGrouped(cd0).AsInt32x8(), ab0.InterleaveHiGrouped(cd0).AsInt32x8(),
		ab1.InterleaveLoGrouped(cd1).AsInt32x8(), ab1.InterleaveHiGrouped(cd1).AsInt32x8()
}

// A group is the places of one vector's lanes.
type group [Width]unsafe.Pointer

func (p *Places) group(v int) *group { return (*group)(unsafe.Add(unsafe.Pointer(p), v*Width*8)) }

func (g *group) half(lane, offset int) *archsimd.Int32x4 {
	return (*archsimd.Int32x4)(unsafe.Add(g[lane], offset))
}
func (g *group) row(lane, offset int) *Vector { return (*Vector)(unsafe.Add(g[lane], offset)) }

// halves returns 16 bytes of a lane, beside those of the lane that is four further on.
func (g *group) halves(lane, offset int) Vector {
	return (*g.row(lane, offset)).SetHi(*g.half(lane+4, offset))
}

// cross exchanges the high half of one vector with the low half of another.
func cross(a, b Vector) (_, _ Vector) {
	return a.Select128FromPair(0, 2, b), a.Select128FromPair(1, 3, b)
}

// Load4 reads four words in network byte order, at an offset from each place. Like all that follow, it takes the
// lanes of whole vectors, so those that are not in the set must have places too. It may touch 16 bytes more.
func Load4(s Set, into *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		into := Slide(into, v)
		g := at.group(v)
		a, b, c, d := transpose(g.halves(0, offset), g.halves(1, offset), g.halves(2, offset), g.halves(3, offset))
		into[0].V, into[1].V = Swap(a), Swap(b)
		into[2].V, into[3].V = Swap(c), Swap(d)
	}
	Done()
}

// Load8 is Load4 for eight words.
func Load8(s Set, first, second *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		first, second, g := Slide(first, v), Slide(second, v), at.group(v)
		a, e := cross(*g.row(0, offset), *g.row(4, offset))
		b, f := cross(*g.row(1, offset), *g.row(5, offset))
		c, h := cross(*g.row(2, offset), *g.row(6, offset))
		d, i := cross(*g.row(3, offset), *g.row(7, offset))
		first[0].V, first[1].V, first[2].V, first[3].V = transpose(Swap(a), Swap(b), Swap(c), Swap(d))
		second[0].V, second[1].V, second[2].V, second[3].V = transpose(Swap(e), Swap(f), Swap(h), Swap(i))
	}
	Done()
}

// LoadNative is Load8 for words in the processor's own order.
func LoadNative(s Set, first, second *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		first, second, g := Slide(first, v), Slide(second, v), at.group(v)
		a, e := cross(*g.row(0, offset), *g.row(4, offset))
		b, f := cross(*g.row(1, offset), *g.row(5, offset))
		c, h := cross(*g.row(2, offset), *g.row(6, offset))
		d, i := cross(*g.row(3, offset), *g.row(7, offset))
		first[0].V, first[1].V, first[2].V, first[3].V = transpose(a, b, c, d)
		second[0].V, second[1].V, second[2].V, second[3].V = transpose(e, f, h, i)
	}
	Done()
}

// Store4 is the reverse of Load4.
func Store4(s Set, from *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		from := Slide(from, v)
		g := at.group(v)
		a, b, c, d := transpose(Swap(from[0].V), Swap(from[1].V), Swap(from[2].V), Swap(from[3].V))
		*g.half(0, offset), *g.half(4, offset) = a.GetLo(), a.GetHi()
		*g.half(1, offset), *g.half(5, offset) = b.GetLo(), b.GetHi()
		*g.half(2, offset), *g.half(6, offset) = c.GetLo(), c.GetHi()
		*g.half(3, offset), *g.half(7, offset) = d.GetLo(), d.GetHi()
	}
	Done()
}

// Store8 is the reverse of Load8.
func Store8(s Set, first, second *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		first, second := Slide(first, v), Slide(second, v)
		g := at.group(v)
		a, b, c, d := transpose(Swap(first[0].V), Swap(first[1].V), Swap(first[2].V), Swap(first[3].V))
		e, f, h, i := transpose(Swap(second[0].V), Swap(second[1].V), Swap(second[2].V), Swap(second[3].V))
		*g.row(0, offset), *g.row(4, offset) = cross(a, e)
		*g.row(1, offset), *g.row(5, offset) = cross(b, f)
		*g.row(2, offset), *g.row(6, offset) = cross(c, h)
		*g.row(3, offset), *g.row(7, offset) = cross(d, i)
	}
	Done()
}

// Sum returns the ones' complement sum of some blocks, as 64-bit words in network byte order.
func Sum(blocks [][64]byte) uint64 {
	// all loses its carries. The sum of the low halves follows from it and that of the high, which saves masking.
	var all, high archsimd.Uint64x4
	half := archsimd.BroadcastUint64x4(32)
	for i := range blocks {
		words := (*[2]archsimd.Uint64x4)(unsafe.Pointer(&blocks[i]))
		all = all.Add(words[0].Add(words[1]))
		high = high.Add(words[0].ShiftRight(half).Add(words[1].ShiftRight(half)))
	}
	all = all.Sub(high.ShiftAllLeft(32)).Add(high)
	both := all.GetLo().Add(all.GetHi())
	sum := both.GetElem(0) + both.GetElem(1)
	Done()
	return bits.ReverseBytes64(sum) // RFC 1071, 2B
}

func describeVectors(all []Descriptor, at *Places, room *Column, offset int) (open Set) {
	wide, narrow := archsimd.BroadcastInt64x4(int64(offset)), Splat(uint32(offset))
	for v := range len(all) / Width {
		rows := (*[4]Vector)(unsafe.Pointer(Slide(unsafe.SliceData(all), 4*v)))
		a, b := cross(rows[0], rows[1])
		c, d := cross(rows[2], rows[3])
		places := (*[2]archsimd.Int64x4)(unsafe.Pointer(at.group(v)))
		places[0] = a.AsInt64x4().InterleaveLoGrouped(b.AsInt64x4()).Add(wide)
		places[1] = c.AsInt64x4().InterleaveLoGrouped(d.AsInt64x4()).Add(wide)
		low, high := cross(a.InterleaveHiGrouped(b), c.InterleaveHiGrouped(d))
		lengths := low.AsInt64x4().InterleaveLoGrouped(high.AsInt64x4()).AsInt32x8()
		outcomes := low.AsInt64x4().InterleaveHiGrouped(high.AsInt64x4()).AsInt32x8()
		Slide(room, v).V = lengths.And(Low(16)).Sub(narrow)
		open |= SetOf(outcomes.Equal(Of(0)), v)
	}
	Done()
	return open
}

// matchesAll may say no although they all do.
func (p *Pattern) matchesAll(all []Descriptor) bool {
	want := *(*Vector)(unsafe.Pointer(&p.Want))
	wrong := Of(0)
	for ; len(all) >= Width; all = all[Width:] {
		row := func(lane int) Vector { return (*(*Vector)(all[lane].At)).Xor(want) }
		wrong = wrong.Or(row(0)).Or(row(1)).Or(row(2)).Or(row(3)).Or(row(4)).Or(row(5)).Or(row(6)).Or(row(7))
	}
	isAll := wrong.And(*(*Vector)(unsafe.Pointer(&p.Mask))).IsZero()
	Done()
	return isAll && len(all) == 0
}

// isUniform reports whether whole vectors have one word.
func isUniform(s Set, c *Column, word uint32) bool {
	want, wrong := Splat(word), Of(0)
	for v := range s.Vectors() {
		wrong = wrong.Or(Slide(c, v).V.Xor(want))
	}
	isAll := wrong.IsZero()
	Done()
	return isAll
}

// Locate gives each lane the place of the entry of a table that it has the index of.
func Locate(s Set, into *Places, table unsafe.Pointer, size uint32, indexes *Column) {
	base, sizes := archsimd.BroadcastUint64x4(uint64(uintptr(table))), Splat(size).AsUint32x8()
	for v := range s.Vectors() {
		from := (*[2]archsimd.Uint32x4)(unsafe.Pointer(Slide(indexes, v)))
		places := (*[2]archsimd.Uint64x4)(unsafe.Pointer(into.group(v)))
		places[0] = from[0].ExtendToUint64().AsUint32x8().MulEvenWiden(sizes).Add(base)
		places[1] = from[1].ExtendToUint64().AsUint32x8().MulEvenWiden(sizes).Add(base)
	}
	Done()
}

// Go unrolls no loop, so those that follow are written out.

// lookUp replaces each index by the word that a table has there.
func lookUp(s Set, indexes *Column, table unsafe.Pointer) {
	word := func(i uint32) uint32 { return *(*uint32)(unsafe.Add(table, 4*uintptr(i))) }
	for v := range s.Vectors() {
		w := Slide(indexes, v).Words()
		w[0], w[1], w[2], w[3] = word(w[0]), word(w[1]), word(w[2]), word(w[3])
		w[4], w[5], w[6], w[7] = word(w[4]), word(w[5]), word(w[6]), word(w[7])
	}
}

// Load1 reads a word in the processor's own order, at each lane's own offset from its place.
func Load1(s Set, into *Column, at *Places, offsets *Column) {
	for v := range s.Vectors() {
		g, w, o := at.group(v), Slide(into, v).Words(), Slide(offsets, v).Words()
		w[0], w[1], w[2], w[3] = *g.word(0, o), *g.word(1, o), *g.word(2, o), *g.word(3, o)
		w[4], w[5], w[6], w[7] = *g.word(4, o), *g.word(5, o), *g.word(6, o), *g.word(7, o)
	}
}

func (g *group) word(lane int, offsets *[Chunk]uint32) *uint32 {
	return (*uint32)(unsafe.Add(g[lane], offsets[lane]))
}

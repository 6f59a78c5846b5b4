// Package lanes lets plain Go work on eight packets with each instruction. Up to 64 packets are a chunk, and each has
// a lane. A field of all their headers is a Column, which a loop takes a Vector at a time.
//
// avx2.go is the form for GOEXPERIMENT=simd on amd64, and portable.go, whose Vector has one lane, is for any other
// build. Code above this package must keep three rules, to which its tests hold the compiler's output:
//
//   - A loop over vectors calls nothing that is not inlined, since every vector would be spilled round the call.
//   - A function that uses vectors calls Done before it calls another, or returns.
//   - It leaves all but integers to other functions. Go moves structs with SSE, and one such instruction among those of
//     AVX can cost 100 ns.
package lanes

import (
	"math/bits"
	"unsafe"
)

// Chunk is how many lanes a Column has.
const Chunk = 64

// Bias is what Biased leaves out.
const Bias = 1 << 16

// A Column has a word for each lane.
type Column struct {
	V Vector // the first lanes; see Slide
	_ [Chunk/Width - 1]Vector
}

// Slide returns a column, or a struct of them, in which each V is vector v. To index each column would take two more
// instructions, since Go gives a vector's load no index register.
func Slide[Columns any](c *Columns, v int) *Columns {
	// The mask changes nothing, but keeps the compiler from adding v anew for each column.
	return (*Columns)(unsafe.Pointer((uintptr(unsafe.Pointer(c)) + uintptr(v)*Width*4) &^ 3))
}

// Words returns the column for work on one lane at a time.
func (c *Column) Words() *[Chunk]uint32 { return (*[Chunk]uint32)(unsafe.Pointer(c)) }

// At returns the word of a lane.
func (c *Column) At(i Lane) uint32 { return c.Words()[i%Chunk] }

// Put sets the word of a lane.
func (c *Column) Put(i Lane, word uint32) { c.Words()[i%Chunk] = word }

// A Quad is the columns of 16 bytes that follow one another, such as an IPv6 address.
type Quad [4]Column

// Quad returns c and the three columns after it, which must be in the same struct or array.
func (c *Column) Quad() *Quad { return (*Quad)(unsafe.Pointer(c)) }

// At returns the 16 bytes of a lane.
func (q *Quad) At(i Lane) (hi, lo uint64) {
	return uint64(q[0].At(i))<<32 | uint64(q[1].At(i)), uint64(q[2].At(i))<<32 | uint64(q[3].At(i))
}

// Put sets them.
func (q *Quad) Put(i Lane, hi, lo uint64) {
	i %= Chunk
	q[0].Words()[i], q[1].Words()[i] = uint32(hi>>32), uint32(hi)
	q[2].Words()[i], q[3].Words()[i] = uint32(lo>>32), uint32(lo)
}

// Places has an address in memory for each lane. They are no pointers, since each store of one would have to ask the
// collector. So something else must keep the memory, which must not be on a stack.
type Places [Chunk]uintptr

// At returns the place of a lane.
func (p *Places) At(i Lane) unsafe.Pointer { return *(*unsafe.Pointer)(unsafe.Pointer(&p[i%Chunk])) }

// A Lane is the place of a packet in its chunk.
type Lane = uint8

// A Set has a bit for each lane.
type Set uint64

// First returns the set of the first n lanes.
func First(n int) Set { return 1<<uint(n) - 1 }

// Only returns the set of one lane.
func Only(i Lane) Set { return 1 << (i % Chunk) }

// Has reports whether a lane is in the set.
func (s Set) Has(i Lane) bool { return s&Only(i) != 0 }

// Len returns how many lanes the set has.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// Lowest returns the first lane of a set that is not empty.
func (s Set) Lowest() Lane { return Lane(bits.TrailingZeros64(uint64(s))) }

// Highest returns its last.
func (s Set) Highest() Lane { return Lane(bits.Len64(uint64(s)) - 1) }

// Before returns the lanes that come before all of s.
func (s Set) Before() Set { return s&-s - 1 }

// Vectors returns how many of a column's vectors it takes to reach every lane of the set.
func (s Set) Vectors() int {
	if s>>(Chunk-Width) != 0 { // to count bits is slow on some processors
		return Chunk / Width
	}
	return min((bits.Len64(uint64(s))+Width-1)/Width, Chunk/Width)
}

// All visits the lanes in order. It is for sets that mostly have few.
func (s Set) All(yield func(Lane) bool) {
	for ; s != 0 && yield(s.Lowest()); s &= s - 1 {
	}
}

// inOrder has each lane's own number.
var inOrder = func() (all [Chunk]Lane) {
	for i := range all {
		all[i] = Lane(i)
	}
	return all
}()

// List returns the lanes in order, for sets that mostly have all. It may use room, and must not be changed.
func (s Set) List(room *[Chunk]Lane) []Lane {
	if s&(s+1) == 0 {
		return inOrder[:bits.Len64(uint64(s))]
	}
	n := uint(0)
	for ; s != 0; s &= s - 1 {
		room[n%Chunk] = s.Lowest()
		n++
	}
	return room[:n]
}

// Rank numbers the lanes of a set from 0.
func (s Set) Rank(into *Column) {
	if s&(s+1) == 0 {
		*into = ranks
		return
	}
	n := uint32(0)
	for i := range s.All {
		into.Put(i, n)
		n++
	}
}

var ranks = func() (c Column) {
	for _, i := range inOrder {
		c.Put(i, uint32(i))
	}
	return c
}()

// Repeats returns the lanes of a set in which each of some columns has what it has in the lane before.
func Repeats(s Set, columns []Column) Set {
	same := s
	for i := range columns {
		same &= Follows(s, &columns[i], &columns[i])
	}
	return same
}

// Follows returns the lanes of a set in which a has what b has in the lane before, which is in the set too.
// b must not be the first in its struct.
func Follows(s Set, a, b *Column) (found Set) {
	before := (*Column)(unsafe.Add(unsafe.Pointer(b), -4))
	for v := range s.Vectors() {
		found |= SetOf(Slide(a, v).V.Equal(Slide(before, v).V), v)
	}
	Done()
	return found & s & (s << 1)
}

// Equal returns the lanes of a set that have a word.
func Equal(s Set, c *Column, word uint32) (found Set) {
	want := Splat(word)
	for v := range s.Vectors() {
		found |= SetOf(Slide(c, v).V.Equal(want), v)
	}
	Done()
	return found & s
}

// Alike returns the lanes of a set in which a has what b has. b is indexed through a mask, as Rows are.
func Alike(s Set, a, b *Quad, mask int) (same Set) {
	for v := range s.Vectors() {
		a, b := Slide(a, v), Slide(b, v&mask)
		first, second := a[0].V.Equal(b[0].V).And(a[1].V.Equal(b[1].V)), a[2].V.Equal(b[2].V).And(a[3].V.Equal(b[3].V))
		same |= SetOf(first.And(second), v)
	}
	Done()
	return s & same
}

// Total adds up the words of a set's lanes.
func Total(s Set, c *Column) (sum int) {
	var room [Chunk]Lane
	for _, i := range s.List(&room) {
		sum += int(c.At(i))
	}
	return sum
}

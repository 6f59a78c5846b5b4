//go:build !(goexperiment.simd && amd64)

package lanes

import (
	"encoding/binary"
	"math/bits"
	"unsafe"

	"golang.org/x/sys/cpu"
)

// Each name here means what it does in avx2.go, or in package archsimd.

const (
	Width = 1
	Form  = "portable"

	IsUsable = !cpu.IsBigEndian // tables are read a word at a time
)

type (
	Vector int32
	Mask   bool
)

func (x Vector) Add(y Vector) Vector           { return x + y }
func (x Vector) Sub(y Vector) Vector           { return x - y }
func (x Vector) Mul(y Vector) Vector           { return x * y }
func (x Vector) And(y Vector) Vector           { return x & y }
func (x Vector) AndNot(y Vector) Vector        { return x &^ y }
func (x Vector) Or(y Vector) Vector            { return x | y }
func (x Vector) Xor(y Vector) Vector           { return x ^ y }
func (x Vector) Max(y Vector) Vector           { return max(x, y) }
func (x Vector) ShiftLeft(count Vector) Vector { return x << uint32(count) }
func (x Vector) ShiftAllLeft(n uint64) Vector  { return x << n }
func (x Vector) ShiftAllRight(n uint64) Vector { return x >> n }
func (x Vector) Equal(y Vector) Mask           { return x == y }
func (x Vector) Greater(y Vector) Mask         { return x > y }
func (x Vector) Masked(m Mask) Vector          { return Select(m, x, 0) }

func Select(m Mask, a, b Vector) Vector {
	if m {
		return a
	}
	return b
}

func (m Mask) And(other Mask) Mask { return m && other }
func (m Mask) Or(other Mask) Mask  { return m || other }

func Of(n uint8) Vector                    { return Vector(n) }
func Low(n uint8) Vector                   { return 1<<n - 1 }
func Splat(word uint32) Vector             { return Vector(word) }
func Field(v Vector, from, n uint8) Vector { return v >> from & (1<<n - 1) }
func ShiftRight(v, count Vector) Vector    { return Vector(uint32(v) >> uint32(count)) }
func Halves(v Vector) Vector               { return Vector(uint32(v)&0xffff + uint32(v)>>16) }
func Swap(v Vector) Vector                 { return Vector(bits.ReverseBytes32(uint32(v))) }
func MaskOf(s Set, v int) Mask             { return Mask(s.Has(Lane(v))) }
func Done()                                {}

func SetOf(m Mask, v int) (s Set) {
	if m {
		s = 1
	}
	return s << (uint(v) % Chunk)
}

func words(at *Places, v, offset int) *[4]Vector {
	return (*[4]Vector)(unsafe.Add(at.At(Lane(v)), offset))
}

func Load4(s Set, into *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		into := Slide(into, v)
		w := words(at, v, offset)
		into[0].V, into[1].V, into[2].V, into[3].V = Swap(w[0]), Swap(w[1]), Swap(w[2]), Swap(w[3])
	}
}

func Load8(s Set, first, second *Quad, at *Places, offset int) {
	Load4(s, first, at, offset)
	Load4(s, second, at, offset+16)
}

func LoadNative(s Set, first, second *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		first, second := Slide(first, v), Slide(second, v)
		a, b := words(at, v, offset), words(at, v, offset+16)
		first[0].V, first[1].V, first[2].V, first[3].V = a[0], a[1], a[2], a[3]
		second[0].V, second[1].V, second[2].V, second[3].V = b[0], b[1], b[2], b[3]
	}
}

func Store4(s Set, from *Quad, at *Places, offset int) {
	for v := range s.Vectors() {
		from := Slide(from, v)
		w := words(at, v, offset)
		w[0], w[1], w[2], w[3] = Swap(from[0].V), Swap(from[1].V), Swap(from[2].V), Swap(from[3].V)
	}
}

func Store8(s Set, first, second *Quad, at *Places, offset int) {
	Store4(s, first, at, offset)
	Store4(s, second, at, offset+16)
}

func Sum(blocks [][64]byte) (sum uint64) {
	var carry uint64
	for i := range blocks {
		for b := blocks[i][:]; len(b) >= 16; b = b[16:] {
			sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(b), carry)
			sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(b[8:]), carry)
		}
	}
	sum, carry = bits.Add64(sum, 0, carry)
	return sum + carry
}

func Biased(v Vector) Vector { return Halves(v) - Bias }

func HasOctet(set *Octets, v Vector) Mask { return int32(set[uint32(v)>>29]<<(v>>24&31)) < 0 }

func (p *Pattern) matchesAll([]Descriptor) bool { return false }

func isUniform(Set, *Column, uint32) bool { return false }

func describeVectors(all []Descriptor, at *Places, room *Column, offset int) (open Set) {
	for i := range min(len(all), Chunk) {
		at[i] = uintptr(all[i].At) + uintptr(offset)
		room.Words()[i] = all[i].Length&0xffff - uint32(offset)
		open |= SetOf(all[i].Outcome == 0, i)
	}
	return open
}

func Locate(s Set, into *Places, table unsafe.Pointer, size uint32, indexes *Column) {
	for v := range s.Vectors() {
		into[v] = uintptr(table) + uintptr(size)*uintptr(indexes.Words()[v])
	}
}

func lookUp(s Set, indexes *Column, table unsafe.Pointer) {
	for v := range s.Vectors() {
		indexes.Words()[v] = *(*uint32)(unsafe.Add(table, 4*uintptr(indexes.Words()[v])))
	}
}

func Load1(s Set, into *Column, at *Places, offsets *Column) {
	for v := range s.Vectors() {
		into.Words()[v] = *(*uint32)(unsafe.Add(at.At(Lane(v)), offsets.Words()[v]))
	}
}

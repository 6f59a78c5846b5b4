package lanes

import "unsafe"

// A Row is the constants that a table has for one entry.
type Row = [16]uint32

// Rows has such constants for each lane. Columns is a struct of sixteen.
type Rows[Columns any] struct {
	Columns Columns
	state   rowState
}

type rowState struct {
	held Row // what the first vector has, if mask is 0
	mask int
	_    [64/unsafe.Sizeof(0) - 1]int
}

// At returns the constants of vector v.
func (r *Rows[Columns]) At(v int) *Columns { return Slide(&r.Columns, v&r.state.mask) }

// Mask returns what an index must be masked with. If all lanes have one entry, only the first vector is filled.
func (r *Rows[Columns]) Mask() int { return r.state.mask }

// Spread gives each lane of a set the entry of a table that it has the index of. An entry starts with its Row.
func Spread[Columns, Entry any](s Set, into *Rows[Columns], table []Entry, indexes *Column) {
	columns := (*[4]Quad)(unsafe.Pointer(&into.Columns))
	first := indexes.At(s.Lowest())
	if isUniform(s, indexes, first) || Equal(s, indexes, first) == s {
		into.state.fillWithOne(columns, (*Row)(unsafe.Pointer(&table[first])))
	} else {
		into.state.fill(s, columns, unsafe.Pointer(&table[0]), uint32(unsafe.Sizeof(table[0])), indexes)
	}
}

func (r *rowState) fillWithOne(columns *[4]Quad, row *Row) {
	if r.mask != 0 || r.held != *row {
		r.held = *row
		r.mask = 0
		splatRow(columns, row)
	}
}

func splatRow(into *[4]Quad, row *Row) {
	for i, word := range row {
		into[i/4][i%4].V = Splat(word)
	}
	Done()
}

func (r *rowState) fill(s Set, columns *[4]Quad, table unsafe.Pointer, size uint32, indexes *Column) {
	r.mask = Chunk/Width - 1
	// The other lanes may have any index, and so get the first entry.
	known := &columns[0][0]
	for v := range s.Vectors() {
		Slide(known, v).V = Slide(indexes, v).V.Masked(MaskOf(s, v))
	}
	Done()
	var rows Places
	Locate(s, &rows, table, size, known)
	LoadNative(s, &columns[0], &columns[1], &rows, 0)
	LoadNative(s, &columns[2], &columns[3], &rows, 32)
}

package fragment

import "bytes"

const (
	pageSize = 1 << 10
	unit     = 8 // fragments start on multiples of this
	perPage  = pageSize / unit
)

// A page is a kilobyte of a datagram, with a bit for each unit of it.
type page struct {
	filled [perPage / 64]uint64
	starts [perPage / 64]uint64 // a fragment starts here
	data   [pageSize]byte
}

// A pageList is the pages of one datagram, by their place in it. 0 is no page.
type pageList [(1 << 16) / pageSize]uint16

// A pool is the memory for all datagrams. Pages are taken as data arrives, so a lone fragment
// costs its own size wherever it claims to belong.
type pool struct {
	pages []page // the first is never used
	free  []uint16
}

func newPool(n int) pool {
	p := pool{pages: make([]page, n+1), free: make([]uint16, n)}
	for i := range p.free {
		p.free[i] = uint16(n - i)
	}
	return p
}

// missing returns how many pages it would take to hold the bytes from offset to end.
func (l *pageList) missing(offset, end int) (n int) {
	for _, at := range l[offset/pageSize : (end-1)/pageSize+1] {
		if at == 0 {
			n++
		}
	}
	return n
}

// wordAt returns the page and word that hold the bit for unit u, a mask of that word's bits for
// the units from u up to end, and the first unit after the word.
func (p *pool) wordAt(l *pageList, u, end int) (pg *page, word int, mask uint64, next int) {
	next = min(u|63+1, end)
	return &p.pages[l[u/perPage]], u / 64 % len(pg.filled), ^uint64(0) >> (64 - (next - u)) << (u % 64), next
}

// overlaps reports whether any byte from offset to end has arrived.
func (p *pool) overlaps(l *pageList, offset, end int) bool {
	for u, last := offset/unit, (end+unit-1)/unit; u < last; {
		pg, word, mask, next := p.wordAt(l, u, last)
		if pg.filled[word]&mask != 0 {
			return true
		}
		u = next
	}
	return false
}

// repeats reports whether data has arrived already, as a fragment with just these bounds.
func (p *pool) repeats(l *pageList, offset int, data []byte) bool {
	first, last := offset/unit, (offset+len(data)+unit-1)/unit
	for u := first; u <= last && u < len(l)*perPage; u++ {
		pg, word, mask, _ := p.wordAt(l, u, u+1)
		filled, starts := pg.filled[word]&mask != 0, pg.starts[word]&mask != 0
		if u == last {
			return !filled || starts
		}
		part := data[(u-first)*unit : min((u-first+1)*unit, len(data))]
		if !filled || starts != (u == first) || !bytes.HasPrefix(pg.data[u%perPage*unit:], part) {
			return false
		}
	}
	return true
}

// store copies data in. The pool must have the pages that are missing.
func (p *pool) store(l *pageList, offset int, data []byte) {
	for at, rest := offset, data; len(rest) > 0; {
		index := &l[at/pageSize]
		if *index == 0 {
			*index, p.free = p.free[len(p.free)-1], p.free[:len(p.free)-1]
			p.pages[*index].filled, p.pages[*index].starts = [2]uint64{}, [2]uint64{}
		}
		n := copy(p.pages[*index].data[at%pageSize:], rest)
		at, rest = at+n, rest[n:]
	}
	for u, last := offset/unit, (offset+len(data)+unit-1)/unit; u < last; {
		pg, word, mask, next := p.wordAt(l, u, last)
		pg.filled[word] |= mask
		if u == offset/unit {
			pg.starts[word] |= mask & -mask
		}
		u = next
	}
}

// appendTo appends the first n bytes to b.
func (p *pool) appendTo(b []byte, l *pageList, n int) []byte {
	for at := 0; at < n; at += pageSize {
		b = append(b, p.pages[l[at/pageSize]].data[:min(n-at, pageSize)]...)
	}
	return b
}

// release takes back the pages that hold the bytes before end.
func (p *pool) release(l *pageList, end int) {
	for i, at := range l[:(end+pageSize-1)/pageSize] {
		if at != 0 {
			p.free, l[i] = append(p.free, at), 0
		}
	}
}

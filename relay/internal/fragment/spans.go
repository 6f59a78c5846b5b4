package fragment

import (
	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
)

const (
	unit = 8 // fragments start on multiples of this

	// MaxFragments bounds the work that one datagram can ask for. It is enough for 1,500 bytes in the
	// smallest fragments there are, and for 64 KiB in fragments of 344 bytes.
	MaxFragments = 192
)

// A span is the place of one fragment in its datagram, and its cells if it is kept.
type span struct{ start, end, cells uint16 }

// spans are the bytes of a datagram that have come.
type spans struct {
	large *large
	n     uint16
	got   uint16
	total uint16 // 0 until the last fragment comes
	few   [3]span
}

// large is what few datagrams need. It is apart so that the others fill two cache lines, side by side.
type large struct {
	many [MaxFragments]span

	// Of one that is collected:
	first      header.IP
	optionsLen uint8
	options    [40]byte
}

func (s *spans) list() []span {
	if int(s.n) <= len(s.few) {
		return s.few[:s.n]
	}
	return s.large.many[:s.n]
}

// completedBy reports whether a fragment that fits is the last one missing.
func (s *spans) completedBy(start, end int, last bool) bool {
	got := int(s.got) + end - start
	return got == int(s.total) || last && got == end
}

// fit returns the index at which a fragment belongs, and whether it may go there.
func (s *spans) fit(start, end int, last bool) (int, verdict.Verdict) {
	list := s.list()
	at := len(list)
	if at > 0 && int(list[at-1].end) > start { // it is not simply the next
		for low := 0; low < at; {
			if middle := (low + at) / 2; int(list[middle].end) > start {
				at = middle
			} else {
				low = middle + 1
			}
		}
		next := list[at]
		if int(next.start) == start && int(next.end) == end && last == (end == int(s.total)) {
			return at, verdict.FragmentDuplicate
		}
		if int(next.start) < end || last {
			return at, verdict.FragmentOverlap
		}
	}
	switch {
	case s.total > 0 && end > int(s.total):
		return at, verdict.FragmentOverlap
	case len(list) == MaxFragments:
		return at, verdict.FragmentLimit
	}
	return at, verdict.OK
}

// insert adds a fragment where fit said.
func (s *spans) insert(at, start, end int, last bool) *span {
	if int(s.n) == len(s.few) {
		copy(s.large.many[:], s.few[:])
	}
	s.n++
	s.got += uint16(end - start)
	if last {
		s.total = uint16(end)
	}
	list := s.list()
	if at+1 < len(list) {
		copy(list[at+1:], list[at:])
	}
	added := &list[at]
	added.start = uint16(start)
	added.end = uint16(end)
	added.cells = 0
	return added
}

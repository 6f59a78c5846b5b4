package fragment

import "softwired/relay/internal/verdict"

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
	n     int32
	got   int32
	total int32 // 0 until the last fragment comes
	all   [MaxFragments]span
}

func (s *spans) list() []span { return s.all[:s.n] }

func (s *spans) complete() bool { return s.got == s.total }

// fit returns the index at which a fragment belongs, and whether it may go there. The index of a
// duplicate is that of its twin.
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
		if next := list[at]; int(next.start) == start && int(next.end) == end && last == (end == int(s.total)) {
			return at, verdict.FragmentDuplicate
		} else if int(next.start) < end || last {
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
	if at < int(s.n) {
		copy(s.all[at+1:], s.all[at:s.n])
	}
	if s.n, s.got = s.n+1, s.got+int32(end-start); last {
		s.total = int32(end)
	}
	added := &s.all[at]
	added.start, added.end, added.cells = uint16(start), uint16(end), 0
	return added
}

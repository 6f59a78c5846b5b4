package fragment

// A stack holds free indexes. It hands out the one that was used last, which is still in the cache,
// and memory that is never needed is never touched.
type stack struct {
	items []uint16
	n     int
}

// newStack returns a stack of 1 to n.
func newStack(n int) stack {
	s := stack{items: make([]uint16, n), n: n}
	for i := range s.items {
		s.items[i] = uint16(n - i)
	}
	return s
}

func (s *stack) pop() uint16 {
	s.n--
	return s.items[s.n]
}

func (s *stack) push(i uint16) {
	s.items[s.n] = i
	s.n++
}

// queues keep datagrams in the order of their age. Each is a ring through a head, whose index is
// above those of all datagrams. The array is as long as an index can be, which saves checking any.
type queues [1 << 16]struct{ older, newer uint16 }

func (q *queues) start(head uint16) { q[head].older, q[head].newer = head, head }

// oldest returns head itself if the queue is empty.
func (q *queues) oldest(head uint16) uint16 { return q[head].newer }

func (q *queues) add(head, i uint16) {
	newest := q[head].older
	q[i].older, q[i].newer = newest, head
	q[newest].newer, q[head].older = i, i
}

func (q *queues) remove(i uint16) {
	older, newer := q[i].older, q[i].newer
	q[older].newer, q[newer].older = newer, older
}

package fragment

// cellSize holds a packet from a link with the usual MTU in one piece.
const cellSize = 1600

// cells are the memory for fragments that are kept. One fragment is a chain of them, known by its
// first. Cell 0 is none.
type cells struct {
	data [][cellSize]byte
	info []cell
	free stack
}

type cell struct {
	next   uint16
	used   uint16
	frames uint16 // how many received frames the chain stands for
}

func newCells(n int) cells {
	return cells{data: make([][cellSize]byte, n+1), info: make([]cell, n+1), free: newStack(n)}
}

func cellsFor(n int) int { return (n + cellSize - 1) / cellSize }

// store copies b into a new chain. There must be enough free cells. In a flood, b is cold: it will
// most likely never be read, and should not push the rule table out of the caches.
func (c *cells) store(b []byte, frames int, cold bool) (first uint16) {
	for link := &first; len(b) > 0; link = &c.info[*link].next {
		*link = c.free.pop()
		n := min(len(b), cellSize)
		done := 0
		if cold {
			done = copyCold(&c.data[*link], b[:n])
		}
		copy(c.data[*link][done:], b[done:n])
		c.info[*link] = cell{used: uint16(n), frames: uint16(frames)}
		b = b[n:]
	}
	return first
}

func (c *cells) size(first uint16) (n int) {
	for at := first; at != 0; at = c.info[at].next {
		n += int(c.info[at].used)
	}
	return n
}

func (c *cells) appendTo(b []byte, first uint16) []byte {
	for at := first; at != 0; at = c.info[at].next {
		b = append(b, c.data[at][:c.info[at].used]...)
	}
	return b
}

func (c *cells) release(first uint16) {
	for at := first; at != 0; at = c.info[at].next {
		c.free.push(at)
	}
}

package fragment

import (
	"iter"

	"softwired/relay/internal/header"
)

// A Cutter cuts a packet into fragments. The first stays where the packet is, so only the rest is
// copied. The packet may be a fragment itself. In IPv6 it gives its ID, and keeps no extension headers.
type Cutter struct {
	whole   header.IP
	rest    []byte // of the payload
	size    int
	options []byte // that each later piece repeats
	room    [40]byte
}

// Pieces yields p if it has at most size bytes. Otherwise it yields p shortened to its first fragment,
// and then each of the others as next, in a buffer from room.
func (c *Cutter) Pieces(p, next *header.Packet, size int, room func(n int) []byte) iter.Seq[*header.Packet] {
	return func(yield func(*header.Packet) bool) {
		c.first(p, size)
		for piece := p; yield(piece) && len(c.rest) > 0; piece = next {
			c.next(next, room(c.whole.Len()+len(c.options)+min(len(c.rest), size)))
		}
	}
}

func (c *Cutter) first(p *header.Packet, size int) {
	c.rest = nil
	if p.Size() <= size {
		return
	}
	options := p.Options()
	c.options = c.room[:0]
	if len(options) > 0 {
		c.options = header.IPv4(p.Bytes()).AppendCopiedOptions(c.options)
	}
	p.HasID = p.V6
	c.whole = p.IP
	c.rest = p.Payload()
	c.size = size
	p.Buf = p.Buf[:p.Body+len(c.take(&p.IP, len(options)))]
	p.WriteHeaderWith(options)
}

func (c *Cutter) next(out *header.Packet, buf []byte) {
	out.Body = len(buf) + c.whole.Len() + len(c.options)
	out.IP = c.whole
	out.Buf = append(buf[:out.Body], c.take(&out.IP, len(c.options))...)
	out.WriteHeaderWith(c.options)
}

// take returns as much of the payload as fits, and makes h its header.
func (c *Cutter) take(h *header.IP, options int) []byte {
	n := len(c.rest)
	if fits := c.size - h.Len() - options; n > max(fits, unit) {
		n = max(fits&^(unit-1), unit)
		h.More = true
	}
	piece := c.rest[:n]
	h.PayloadLen = n
	c.rest = c.rest[n:]
	c.whole.Offset += n
	return piece
}

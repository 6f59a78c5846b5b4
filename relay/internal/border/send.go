package border

import (
	"math"
	"slices"
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/link"
	"softwired/relay/internal/verdict"
)

// newBuffer returns a buffer in the burst's arena, to which a packet of n bytes can be appended. What the
// relay makes is made there, and so is copied only once more, into a port's buffer.
func (r *Router) newBuffer(n int) []byte {
	const line = 64 // copies are faster from the start of a cache line
	b := r.burst
	start := len(b.Arena)
	end := (start + header.Headroom + n + line - 1) &^ (line - 1)
	b.Arena = slices.Grow(b.Arena, end-start)[:end]
	return b.Arena[start : start+header.Headroom : end]
}

// exit returns the way out to a side for p, and whether there is one.
func (r *Router) exit(side pktio.Port, p *header.Packet) (link.Exit, bool) {
	exits := r.fib.Links.Exits(r.exits, side, p.V6, r.inLink, r.now)
	if len(exits) == 0 {
		return link.Exit{}, false
	}
	return link.Pick(exits, p.Bytes()), true
}

// send passes p to a gateway, cut into fragments if it is longer than size.
func (r *Router) send(side pktio.Port, p *header.Packet, size int) verdict.Verdict {
	switch exit, ok := r.exit(side, p); {
	case !ok:
		return verdict.NoGateway
	case p.Size() <= size:
		r.emit(side, exit, p)
	default:
		r.sendCut(side, exit, p, size)
	}
	return verdict.Forwarded
}

// sendCut sends p through an exit, in fragments no longer than size.
func (r *Router) sendCut(side pktio.Port, exit link.Exit, p *header.Packet, size int) {
	for piece := range r.cutter.Pieces(p, &r.piece, size, r.newBuffer) {
		r.emit(side, exit, piece)
	}
}

// emit has p leave from where it lies. The first frame that leaves stands for all the received ones that
// the packet was made of, so they count as lost if it is.
func (r *Router) emit(side pktio.Port, exit link.Exit, p *header.Packet) {
	if r.state.marks.Any() && side == pktio.Access {
		r.state.marks.Write(p.Bytes(), r.state.label)
	}
	start := exit.Frame(p.Buf, p.Start, exit.To, p.EtherType())
	weight := r.state.unsentFrames
	r.state.unsentFrames = 0
	r.state.bytes += p.Size()
	base := unsafe.Pointer(unsafe.SliceData(p.Buf))
	length := uint16(len(p.Buf) - start)
	if f := r.frame; base == unsafe.Add(f.Data, -pktio.Headroom) {
		f.Shift = int16(start - pktio.Headroom)
		f.Len = length
		f.Out = side
		f.Link = exit.Number
		r.nextFrame++
		return
	}
	b := r.burst
	offset := uintptr(base) - uintptr(unsafe.Pointer(unsafe.SliceData(b.Arena)))
	if offset >= uintptr(len(b.Arena)) { // the arena has grown, and moved, since p was made
		offset = uintptr(len(b.Arena))
		b.Arena = append(b.Arena, p.Buf...)
	}
	b.Extras = append(b.Extras, pktio.Extra{})
	x := &b.Extras[len(b.Extras)-1]
	x.Offset = uint32(int(offset) + start)
	x.Len = length
	x.Out = side
	x.Link = exit.Number
	x.Before = uint16(r.nextFrame)
	x.Weight = uint16(min(weight, math.MaxUint16))
}

package fast

import (
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/count"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/header"
)

const linkRoom = header.LinkRoom

// aim returns places at which whole vectors may be written, of which only some lanes are to leave.
func (p *Path) aim(s lanes.Set) *lanes.Places {
	k := p.columns
	others := lanes.First(s.Vectors()*lanes.Width) &^ s
	if others == 0 {
		return &k.places
	}
	k.leaving = k.places
	for i := range others.All {
		k.leaving[i%lanes.Chunk] = k.sparePlace()
	}
	return &k.leaving
}

// put6 writes the addresses of an IPv6 header: outer6's source, and the answer to the lookup.
func (p *Path) put6(s lanes.Set, offset int) {
	lanes.Store8(s, &p.outer6.src, &p.lookups.To, p.aim(s), offset+8)
}

// put4 writes an IPv4 header, with so many hops taken off. It adds the checksum, and for some lanes an identification.
func (p *Path) put4(s, unnumbered lanes.Set, h *header4, hops uint8, offset int) {
	k := p.columns
	ranks, out := &k.scratch[0], &k.outer4
	unnumbered.Rank(ranks)
	step, firstID := uint32(header.IDStep), uint32(*p.ids)+header.IDStep
	*p.ids += header.IDs(step * uint32(unnumbered.Len()))
	steps, firstIDs := lanes.Splat(step), lanes.Splat(firstID)
	bias, taken := lanes.Splat(5*lanes.Bias), lanes.Splat(uint32(hops)<<24)
	for v := range s.Vectors() {
		h, ranks, out := lanes.Slide(h, v), lanes.Slide(ranks, v), lanes.Slide(out, v)
		first, second, src, dst := h.first.V, h.second.V, h.src.V, h.dst.V
		id := ranks.V.Mul(steps).Add(firstIDs).ShiftAllLeft(16)
		second = second.Or(id.Masked(second.And(lanes.Low(14)).Equal(lanes.Of(0))))
		third := h.third.V.Sub(taken)

		sum := lanes.Biased(first).Add(lanes.Biased(second)).Add(lanes.Biased(third)).Add(bias)
		sum = lanes.Halves(lanes.Halves(sum.Add(lanes.Biased(src)).Add(lanes.Biased(dst))))
		head := lanes.Slide(&k.head, v)
		head[0].V, head[1].V = lanes.Swap(first), lanes.Swap(second)
		out.second.V, out.third.V = second, third.Or(sum.Xor(lanes.Low(16)))
		out.src.V, out.dst.V = src, dst
	}
	lanes.Done()
	lanes.Store4(s, out.second.Quad(), p.aim(s), offset+4)
}

// counted returns where an account has the traffic that leaves by a side.
func counted(side pktio.Port) uintptr {
	if side == pktio.Access {
		return unsafe.Offsetof(count.Account{}.Down)
	}
	return unsafe.Offsetof(count.Account{}.Up)
}

// send writes each lane's link header, head and patch, marks its frame to leave, and counts it. The IP header is at an
// offset from the lane's place.
func (p *Path) send(s lanes.Set, offset int, out *exit, direction uintptr) {
	list := s.List(&p.list)
	p.writeEnds(list, offset, &out.header)
	outcome := uint64(out.side)<<32 | uint64(out.link)<<40 | uint64(out.headerLen)
	p.finish(list, &p.frames[0], uintptr(offset-out.headerLen), outcome,
		unsafe.Add(unsafe.Pointer(&p.counters.Accounts[0]), direction))
	p.noteSent(s, len(list))
}

// These two are apart, and check no bounds, so that all their state stays in registers.

//go:noinline
func (k *columns) writeEnds(list []lanes.Lane, offset int, link *[linkRoom]byte) {
	start, rest := *(*uint16)(unsafe.Pointer(link)), [16]byte(link[2:])
	for _, lane := range list {
		i := uint(lane) % lanes.Chunk
		place := k.places.At(lane)
		w := (*struct {
			_     [2]byte
			start uint16
			rest  [16]byte
			head  [2]uint32
		})(unsafe.Add(place, offset-20))
		w.start, w.rest = start, rest
		w.head[0], w.head[1] = k.head[0].Words()[i], k.head[1].Words()[i]
		*(*uint32)(unsafe.Add(place, k.patchAt.Words()[i])) = k.patch.Words()[i]
	}
}

//go:noinline
func (k *columns) finish(list []lanes.Lane, frames *pktio.Frame, shift uintptr, outcome uint64, traffic unsafe.Pointer) {
	all := (*[lanes.Chunk]struct {
		data uintptr
		rest uint64
	})(unsafe.Pointer(frames))
	for _, lane := range list {
		i := uint(lane) % lanes.Chunk
		size := uint64(k.size.Words()[i])
		all[i].rest = uint64(uint32(k.places[i]-all[i].data+shift)<<16) + outcome + size
		t := (*count.Traffic)(unsafe.Add(traffic, uintptr(k.account.Words()[i])*unsafe.Sizeof(count.Account{})))
		t.Packets++
		t.Bytes += size
	}
}

// sendOne is send for a lane whose headers are all written. It returns the traffic in which it counted the packet.
func (p *Path) sendOne(i lanes.Lane, offset, size int, out *exit) *count.Traffic {
	out.finish(&p.frames[i], unsafe.Add(p.places.At(i), offset), size)
	p.noteSent(lanes.Only(i), 1)
	traffic := (*count.Traffic)(unsafe.Add(unsafe.Pointer(&p.counters.Accounts[p.account.At(i)]), counted(out.side)))
	traffic.Add(1, size)
	return traffic
}

func (p *Path) noteSent(s lanes.Set, n int) {
	p.sent |= s
	p.decided += n
	p.counters.Forwarded += uint64(n)
}

// clamp lowers the MSS in each SYN whose domain asks for that. paths has the domains.
func (p *Path) clamp(s lanes.Set, paths *lanes.Column) {
	s = lanes.Equal(s&^p.later, &p.packet.proto, header.ProtoTCP)
	lanes.Load4(s, &p.scratch, &p.places, p.transportAt()+header.TCPFlagsOffset-3)
	var syns lanes.Set
	flags := &p.scratch[0]
	for v := range s.Vectors() {
		flags := lanes.Slide(flags, v)
		syns |= lanes.SetOf(flags.V.And(lanes.Of(header.TCPFlagSYN)).Greater(lanes.Of(0)), v)
	}
	lanes.Done()
	for _, i := range (s & syns).List(&p.list) {
		clampMSS(p.payload(i), header.ProtoTCP, &p.fib.Adjacencies[paths.At(i)])
	}
}

func clampMSS(payload []byte, proto uint8, via *fib.Adjacency) {
	if via.MSS > 0 && proto == header.ProtoTCP {
		header.TCP(payload).ClampMSS(via.MSS)
	}
}

package fast

import (
	"unsafe"

	"softwired/internal/sys/lanes"
	"softwired/pktio"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// A CE sends a full-size packet up an IPv6 tunnel as a pair of fragments: a full frame, and a short tail
// right behind it. Without the tunnel's headers, the packet fits in the first frame's buffer.

const (
	pairHeaders = header.IPv6Len + header.FragmentLen

	// longestTail leaves room before the packet for any link header, and for spreadOverExits to lengthen it.
	longestTail = pktio.Headroom + header.EthernetLen + pairHeaders - linkRoom - header.VLANTagLen
)

// A pairPart is the IPv6 header and the Fragment header of one frame of a pair.
type pairPart [pairHeaders]byte

func (h *pairPart) ip() header.IPv6            { return h[:] }
func (h *pairPart) extension() header.Fragment { return h[header.IPv6Len:] }

// length returns how much of the tunnel packet's payload the frame says that it holds.
func (h *pairPart) length() int { return h.ip().PayloadLen() - header.FragmentLen }

// sameTunnel reports whether both have the same ends, traffic class and flow label, and the second is a fragment.
func sameTunnel(head, tail *pairPart) bool {
	a, b := head.ip(), tail.ip()
	return be.Uint32(a) == be.Uint32(b) && b.NextHeader() == header.ProtoFragment && a.Src() == b.Src() &&
		a.Dst() == b.Dst()
}

// precedes reports whether h is the first fragment of an IPv4 packet in a tunnel, and tail is all the rest.
func (h *pairPart) precedes(tail *pairPart) bool {
	first, second := h.extension(), tail.extension()
	isFirst := first[0] == header.ProtoIPv4 && first.Offset() == 0 && first.More()
	isLast := second[0] == header.ProtoIPv4 && second.Offset() == h.length() && !second.More()
	return isFirst && isLast && first.ID() == second.ID()
}

// admitPairs takes those of some fragments that are the first of a pair. Each then stands for the whole tunnel packet.
func (p *Path) admitPairs(s lanes.Set) {
	s &^= p.handOff(s)
	for _, i := range s.List(&p.list) {
		if p.isPair(i) {
			p.pairs |= lanes.Only(i)
			p.possible &^= lanes.Only(i) << 1
		}
	}
	p.skipExtensions(p.pairs, &p.tunnel)
	for i := range p.pairs.All {
		length := p.tunnel.payload.At(i) + uint32(p.tail(i).length())
		p.tunnel.payload.Put(i, length)
		p.room.Put(i, header.IPv6Len+length)
	}
}

// tail returns the headers of the frame after a lane's, which may be in the next chunk.
func (p *Path) tail(i lanes.Lane) *pairPart {
	return (*pairPart)(unsafe.Add(p.burst.Frames[p.first+int(i)+1].Data, p.inLink.HeaderLen()))
}

// isPair reports whether a lane's frame and the next hold one IPv4 packet between them.
func (p *Path) isPair(i lanes.Lane) bool {
	next := p.first + int(i) + 1
	head := at[pairPart](p, i, 0)
	if next == len(p.burst.Frames) || head.length() < header.IPv4Len+header.ICMPLen {
		return false
	}
	first, second := &p.frames[i], &p.burst.Frames[next]
	tail := p.tail(i)
	room := min(int(second.Len)-p.inLink.HeaderLen()-pairHeaders, longestTail)
	if second.Out != pktio.Nowhere || tail.length() < 1 || tail.length() > room || !head.precedes(tail) {
		return false
	}
	// With no tag, the last bytes are the first of the IPv6 header.
	a, b := (*[linkRoom]byte)(first.Data), (*[linkRoom]byte)(second.Data)
	return [6]byte(a[:]) == [6]byte(b[:]) && [6]byte(a[12:]) == [6]byte(b[12:]) && sameTunnel(head, tail)
}

// join makes one frame of a lane's pair, and returns the lane. It returns none if the store has a datagram with the
// same identification.
func (p *Path) join(i lanes.Lane) lanes.Set {
	head, tail := at[pairPart](p, i, -extensionLen), p.tail(i)
	if store, place := p.fragments.store, &p.fragments.place; !store.IsEmpty() {
		place.Src = head.ip().Src()
		place.Dst = head.ip().Dst()
		place.Tunnel = rules.Addr{}
		place.Rest = fragment.Rest(fragment.Outer, header.ProtoIPv4, head.extension().ID())
		store.Find(place)
		if place.Known() {
			return 0
		}
	}
	headLen, tailLen := head.length(), tail.length()
	p.places[i%lanes.Chunk] -= uintptr(tailLen)
	whole := unsafe.Slice(at[byte](p, i, p.start), headLen+tailLen)
	copy(whole, whole[tailLen:])
	copy(whole[headLen:], unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(tail), pairHeaders)), tailLen))

	// The tail's frame is freed, and counts as forwarded.
	p.burst.Frames[p.first+int(i)+1].Out = dropped
	p.fragments.hasJoined = true
	p.noteSent(0, 1)
	p.counters.Accounts[p.account.At(i)].Up.Add(1, 0)
	return lanes.Only(i)
}

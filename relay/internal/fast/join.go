package fast

import (
	"unsafe"

	"softwired/pktio"
	"softwired/relay/internal/fib"
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// A CE sends a full-size packet up an IPv6 tunnel as a pair of fragments: a full frame, and a short tail
// right behind it. Without the tunnel's headers, the packet fits in the first frame's buffer.

const (
	pairHeaders = header.IPv6Len + header.FragmentLen

	// longestTail leaves room before the packet for any link header, and for spread to lengthen it.
	longestTail = pktio.Headroom + header.EthernetLen + pairHeaders - linkRoom - header.VLANTagLen
)

// The Fragment header lies where an encapsulation limit would, so tagLimited finds the packet in a pair too.
var _ [0]struct{} = [header.FragmentLen - limitLen]struct{}{}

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

// holds reports whether f has as many bytes as h says, and whether that is within the bounds.
func (p *Path) holds(f *pktio.Frame, h *pairPart, least, most int) bool {
	return h.length() >= least && h.length() <= min(most, int(f.Len)-p.inLen-pairHeaders)
}

// admitPair returns the length of the IPv4 packet that frame i and the next hold between them, or 0 if they are
// no pair.
func (p *Path) admitPair(i int) int {
	if i+1 == len(p.frames) || !p.accepts(&p.frames[i]) || !p.accepts(&p.frames[i+1]) {
		return 0
	}
	first := &p.frames[i]
	second := &p.frames[i+1]
	head, tail := at[pairPart](first, p, 0), at[pairPart](second, p, 0)
	fits := p.holds(first, head, header.IPv4Len+header.ICMPLen, header.MaxLen) && p.holds(second, tail, 1, longestTail)
	if !fits || !sameTunnel(head, tail) || !head.precedes(tail) {
		return 0
	}
	c := &p.fragments.all[uint8(i)]
	c.Src = head.ip().Src()
	c.Dst = head.ip().Dst()
	c.Tunnel = rules.Addr{}
	c.Rest = fragment.Rest(fragment.Outer, header.ProtoIPv4, head.extension().ID())
	c.offset = head.length()
	c.length = tail.length()
	c.order = p.fragments.admitted
	p.fragments.admitted++
	return c.offset + c.length
}

// join makes one frame of q's pair, and returns where its packet now starts. It returns false if the
// store has a say: an earlier fragment is still to be decided, or has the same identification.
func (p *Path) join(q *rules.Query, via *fib.Adjacency) (start int, ok bool) {
	i := int(uint8(q.Tag))
	s := &p.fragments
	c := &p.fragments.all[i]
	if c.order != s.tracked {
		return 0, false
	}
	s.store.Find(&c.Place)
	if c.Known() {
		return 0, false
	}
	s.tracked++
	head, tail := c.offset, c.length
	start = pairHeaders - tail
	whole := unsafe.Slice(at[byte](&p.frames[i], p, start), head+tail)
	copy(whole, whole[tail:])
	copy(whole[head:], unsafe.Slice(at[byte](&p.frames[i+1], p, pairHeaders), tail))

	// The tail's frame is freed, and counts as forwarded.
	p.frames[i+1].Out = dropped
	p.dropped++
	p.counters.Forwarded++
	p.account(q, via).Up.Add(1, 0)
	return start, true
}

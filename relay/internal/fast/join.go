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

// admitPair returns the length of the IPv4 packet that frame i and the next hold between them, or 0 if they are no pair.
func (p *Path) admitPair(i int) int {
	if i+1 == len(p.frames) || !p.accepts(&p.frames[i]) || !p.accepts(&p.frames[i+1]) {
		return 0
	}
	f, g := &p.frames[i], &p.frames[i+1]
	a, b := at[[pairHeaders]byte](f, p, 0), at[[pairHeaders]byte](g, p, 0)
	head, tail := int(be.Uint16(a[4:]))-header.FragmentLen, int(be.Uint16(b[4:]))-header.FragmentLen
	first, second := header.Fragment(a[header.IPv6Len:]), header.Fragment(b[header.IPv6Len:])
	src, dst := header.ReadAddr6(a[8:]), header.ReadAddr6(a[24:])
	if head < header.IPv4Len+header.ICMPLen || head > int(f.Len)-p.inLen-pairHeaders ||
		tail <= 0 || tail > min(longestTail, int(g.Len)-p.inLen-pairHeaders) ||
		be.Uint32(a[:]) != be.Uint32(b[:]) || b[6] != header.ProtoFragment || header.ReadAddr6(b[8:]) != src || header.ReadAddr6(b[24:]) != dst ||
		first[0] != header.ProtoIPv4 || first.Offset() != 0 || !first.More() ||
		second[0] != header.ProtoIPv4 || second.Offset() != head || second.More() || second.ID() != first.ID() {
		return 0
	}
	s := &p.fragments
	c := &s.all[uint8(i)]
	c.Src, c.Dst, c.Tunnel, c.Rest = src, dst, rules.Addr{}, fragment.Rest(fragment.Outer, header.ProtoIPv4, first.ID())
	c.order, c.offset, c.length = s.admitted, head, tail
	s.admitted++
	return head + tail
}

// join makes one frame of q's pair, and returns where its packet now starts. It returns false if the
// store has a say: an earlier fragment is still to be decided, or has the same identification.
func (p *Path) join(q *rules.Query, via *fib.Adjacency) (start int, ok bool) {
	i := int(uint8(q.Tag))
	s, c := &p.fragments, &p.fragments.all[i]
	if c.order != s.tracked {
		return 0, false
	}
	if s.store.Find(&c.Place); c.Known() {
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

package fast

import (
	"softwired/relay/internal/fragment"
	"softwired/relay/internal/header"
)

// A datagram mostly comes whole, with its fragments in order and one right behind the other. To be translated, such a
// bundle takes one query, and leaves no note.

type bundle struct {
	followers int // the frames behind a first fragment's; 0 unless they complete it
	longest   int // of all their payloads
}

// bundle4 returns how many frames complete the first fragment that was admitted last. rest are its index and those
// of the frames that are still to be admitted.
func (p *Path) bundle4(rest []uint8) int {
	c := &p.fragments.all[rest[0]]
	head := at[[header.IPv4Len]byte](&p.frames[rest[0]], p, 0)
	const sameBits = 0xffff<<16 | header.FlagDF
	end, longest := c.length, c.length
	for n := 1; n < len(rest) && int(rest[n]) == int(rest[0])+n; n++ {
		f := &p.frames[rest[n]]
		h := at[[header.IPv4Len]byte](f, p, 0)
		first := word4(be.Uint64(h[:]))
		second := be.Uint32(h[8:])
		addresses := be.Uint64(h[12:])
		length := first.length() - header.IPv4Len
		isSame := (uint64(first)^be.Uint64(head[:]))&sameBits == 0 &&
			h[9] == head[9] && addresses == be.Uint64(head[12:])
		isSound := isPlainHeader4(first, second, addresses) && h[8] > 1 && first.length() <= int(f.Len)-p.inLen
		isNext := first.offset() == end && makesSense(end, length, first.more())
		if !isSame || !isSound || !isNext || !p.isAccepted(f) {
			break
		}
		end += length
		longest = max(longest, length)
		if !first.more() {
			c.bundle = bundle{n, longest}
			return n
		}
	}
	return 0
}

// bundle6 is bundle4 for a subscriber's.
func (p *Path) bundle6(rest []uint8) int {
	c := &p.fragments.all[rest[0]]
	end, longest := c.length, c.length
	for n := 1; n < len(rest) && int(rest[n]) == int(rest[0])+n; n++ {
		f := &p.frames[rest[n]]
		h := at[fragment6](f, p, 0)
		first := word6(be.Uint64(h[:]))
		extension := header.Fragment(h[header.IPv6Len:])
		length := first.payloadLen() - header.FragmentLen
		isSame := fragment.Rest(fragment.Up, extension[0], extension.ID()) == c.Rest &&
			header.ReadAddr6(h[8:]) == c.Src && header.ReadAddr6(h[24:]) == c.Dst
		isSound := first.next() == header.ProtoFragment && first.hopLimit() > 1 &&
			first.payloadLen() <= int(f.Len)-p.inLen-header.IPv6Len
		isNext := extension.Offset() == end && makesSense(end, length, extension.More())
		if !isSame || !isSound || !isNext || !p.isAccepted(f) {
			break
		}
		end += length
		longest = max(longest, length)
		if !extension.More() {
			c.bundle = bundle{n, longest}
			return n
		}
	}
	return 0
}

// trackBundle is trackFragment for one. It leaves it to the general path if the store has such a datagram already.
func (p *Path) trackBundle(c *fragmentInfo) bool {
	if p.fragments.store.Has(&c.Place) {
		return false
	}
	p.fragments.tracked++
	return true
}

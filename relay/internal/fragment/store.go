// Package fragment cuts datagrams, and keeps in bounded memory what it takes to relay their fragments.
//
// Only a first fragment has ports. It leaves a note of them, and the rest follow as they come. Those
// that are ahead of it wait for it. A datagram is put together only when its caller asks for that.
package fragment

import (
	"time"

	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// A Store is one worker's state of fragmented datagrams. It allocates nothing after New.
type Store struct {
	index
	room func(n int) []byte

	released uint16 // the datagram whose first fragment has just come
	next     int    // of its spans
}

// Callbacks are what a Store calls.
type Callbacks struct {
	Lost func(v verdict.Verdict, account, frames int) // takes the kept frames that are given up
	// GaveUp, if it is set, is told whose they were, when that is for want of time or room.
	GaveUp func(k *Key, v verdict.Verdict, frames int)
	// Room returns a buffer to which a packet of n bytes can be appended.
	Room      func(n int) []byte
	HashOwner func(owner rules.Addr) uint64 // returns a hash of whose Share an owner draws on
}

// New returns an empty store for this many datagrams of each class, from MostCells to 8,192.
func New(size int, seed uint64, callbacks Callbacks) *Store {
	s := &Store{room: callbacks.Room}
	s.lost, s.hashOwner = callbacks.Lost, callbacks.HashOwner
	s.gaveUp = callbacks.GaveUp
	s.init(size, seed)
	return s
}

// Ports returns the ports that the first fragment had, or rules.NoPort twice.
func (p *Place) Ports() (src, dst int) {
	if p.at == 0 || p.d.class != Noted {
		return rules.NoPort, rules.NoPort
	}
	return int(p.d.srcPort), int(p.d.dstPort)
}

// Known reports whether the store has the datagram.
func (p *Place) Known() bool { return p.at != 0 }

// Waits reports whether a later fragment would have to wait for the first, since neither that nor its note is here.
func (p *Place) Waits() bool { return p.at == 0 || p.d.class == waiting }

// Account returns the one in which a Known datagram is counted.
func (p *Place) Account() int { return int(p.d.account) }

// Started reports whether the datagram's first fragment has come.
func (p *Place) Started() bool {
	return p.at != 0 && (p.d.class == Noted || p.d.n > 0 && p.d.list()[0].start == 0)
}

// DropRest has the rest of a datagram share the fate of its first fragment, which Add has just passed.
func (p *Place) DropRest(v verdict.Verdict) { p.d.refused = v }

// A Request says whose a fragment is, and what it needs.
type Request struct {
	Class            Class
	Owner            rules.Addr // whom the datagram is counted against
	Account          int
	SrcPort, DstPort int            // of a first fragment
	Received         *header.Packet // what to keep if the fragment must wait: itself, or the packet around it
	// Spare is the buffer of the packet before this one. If that was the first of just two fragments, and the
	// payload of both fits with Headroom before it, the datagram is made there and nothing else is copied.
	Spare []byte

	// Add updates these if it puts the datagram together.
	Frames  int // how many received frames the packet stands for
	Largest int // the payload of the largest fragment
}

// Add takes the fragment p, whose place is found. It returns OK if p is to go on, either as it is or
// because it has become the whole datagram. A whole IPv6 datagram keeps a Fragment header, for its ID.
// After a first fragment, the caller must Release what waited for it.
func (s *Store) Add(place *Place, p *header.Packet, c *Request, now time.Duration) verdict.Verdict {
	if p.More && p.PayloadLen%unit != 0 {
		return verdict.Malformed
	}
	var d *datagram
	at := 0
	first := p.Offset == 0
	switch {
	case place.at == 0:
	case first && place.d.refused != verdict.OK:
		s.close(place.at) // nothing of it has left, so a sender may try again
	default:
		d = place.d
		var v verdict.Verdict
		if at, v = d.fit(p.Offset, p.Offset+p.PayloadLen, !p.More); v != verdict.OK || d.ended != verdict.OK {
			return s.reject(d, v,
				first && d.class == Noted && (int(d.srcPort) != c.SrcPort || int(d.dstPort) != c.DstPort))
		}
		if first && d.class == waiting {
			s.unlist(place.at)
			d = nil
			s.released = place.at
			s.next = 0
		}
	}
	if d == nil {
		class := c.Class
		if class == Noted && !first {
			class = waiting
		}
		d = s.open(place, class, c.Owner, c.Account, now)
		at = 0
		d.srcPort, d.dstPort = int32(c.SrcPort), int32(c.DstPort)
	}

	kept := p.Payload()
	switch d.class {
	case Noted:
		s.pass(place, at, p.Offset, p.Offset+p.PayloadLen, !p.More)
		return d.refused
	case waiting:
		kept = c.Received.Bytes()
	default:
		d.remember(p)
		if d.completedBy(p.Offset, p.Offset+p.PayloadLen, !p.More) {
			d.insert(at, p.Offset, p.Offset+p.PayloadLen, !p.More)
			return s.assemble(place, p, c)
		}
		if d.n == 0 && place.at == s.newest.at {
			d.insert(at, p.Offset, p.Offset+p.PayloadLen, !p.More)
			s.newest.payload = kept
			s.newest.frames = c.Frames
			return verdict.Held
		}
	}
	s.Flush() // before the spans move
	added := d.insert(at, p.Offset, p.Offset+p.PayloadLen, !p.More)
	added.cells = s.keep(place.at, kept, c.Frames)
	if added.cells == 0 {
		return s.end(d, verdict.FragmentLimit)
	}
	return verdict.Held
}

// Begin notes the ports of a first fragment, at a place that is not Known. It is a short cut for Add.
func (s *Store) Begin(place *Place, length int, ports uint32, owner rules.Addr, account int, now time.Duration) {
	d := s.open(place, Noted, owner, account, now)
	d.srcPort = int32(ports >> 16)
	d.dstPort = int32(uint16(ports))
	d.n = 1
	d.got = uint16(length)
	d.few[0] = span{end: uint16(length)}
}

// Follow enters a later fragment, if that is simply the next of a Known datagram that is passing.
// Otherwise it changes nothing, and returns false.
func (s *Store) Follow(place *Place, start, end int, last bool) bool {
	d := place.d
	isPassing := d.class == Noted && d.ended|d.refused == verdict.OK
	if !isPassing || d.total != 0 || d.n == MaxFragments || int(d.list()[d.n-1].end) != start {
		return false
	}
	s.pass(place, int(d.n), start, end, last)
	return true
}

// pass enters a fragment in a note. The last byte frees the note.
func (s *Store) pass(place *Place, at, start, end int, last bool) {
	if place.d.completedBy(start, end, last) {
		s.close(place.at)
	} else {
		place.d.insert(at, start, end, last)
	}
}

// reject drops a fragment that does not fit. Any but a repeat ends its datagram. The bytes of a repeat
// are not compared, since they are never used.
func (s *Store) reject(d *datagram, v verdict.Verdict, otherPorts bool) verdict.Verdict {
	switch {
	case d.ended != verdict.OK:
		return d.ended
	case v != verdict.FragmentDuplicate:
		return s.end(d, v)
	case otherPorts:
		return s.end(d, verdict.FragmentOverlap)
	}
	return v
}

// end drops what d keeps. d stays, to swallow the rest.
func (s *Store) end(d *datagram, v verdict.Verdict) verdict.Verdict {
	s.Flush()
	s.lost(v, int(d.account), s.empty(d))
	d.ended = v
	return v
}

// Releases reports whether any packet that waited for the fragment just added is still here.
func (s *Store) Releases() bool { return s.released != 0 }

// Release returns the next such packet, at start in buf, and how many frames it stands for.
func (s *Store) Release() (buf []byte, start, frames int) {
	d := &s.all[s.released]
	first := d.list()[s.next].cells
	buf = s.room(s.cells.size(first))
	frames = int(s.cells.info[first].frames)
	start = len(buf)
	buf = s.cells.appendTo(buf, first)
	s.cells.release(first)
	s.held, s.next = s.held-frames, s.next+1
	if s.next == int(d.n) {
		s.free.push(s.released)
		s.released = 0
	}
	return buf, start, frames
}

const ecnBits = 3

func (d *datagram) remember(p *header.Packet) {
	d.congested = d.congested || p.TOS&ecnBits == ecnBits
	if p.Offset == 0 {
		d.large.first = p.IP
		d.large.optionsLen = uint8(copy(d.large.options[:], p.Options()))
	}
}

// assemble makes p, which completes it, the whole datagram.
func (s *Store) assemble(place *Place, p *header.Packet, c *Request) verdict.Verdict {
	d := place.d
	options := d.large.options[:d.large.optionsLen]
	headers := d.large.first.Len() + len(options)
	if headers+int(d.total) > header.MaxLen {
		return s.end(d, verdict.TooBig)
	}
	var buf []byte
	if body := len(c.Spare) - int(d.total); body >= header.Headroom+len(options) && place.at == s.newest.at &&
		p.Offset > 0 &&
		&c.Spare[len(c.Spare)-1] == &s.newest.payload[len(s.newest.payload)-1] {
		buf = c.Spare[:body]
	} else {
		buf = s.room(headers + int(d.total))
		buf = buf[:len(buf)+headers]
	}
	body := len(buf)
	c.Largest = 0
	for _, span := range d.list() {
		c.Largest = max(c.Largest, int(span.end-span.start))
		switch {
		case span.cells != 0:
			buf = s.cells.appendTo(buf, span.cells)
		case int(span.start) == p.Offset:
			buf = append(buf, p.Payload()...)
		default:
			buf = append(buf, s.newest.payload...)
			c.Frames += s.newest.frames
		}
	}
	p.IP = d.large.first
	p.Buf = buf
	p.Body = body
	p.More = false
	p.PayloadLen = int(d.total)
	if d.congested && p.TOS&ecnBits != 0 {
		p.TOS |= ecnBits // a mark on any fragment is a mark on all (RFC 3168, 5.3)
	}
	p.WriteHeaderWith(options)
	c.Frames += s.empty(d)
	s.close(place.at)
	if p.V6 && (header.IsExtension(p.Proto) || p.Proto == header.ProtoAH) {
		return p.Parse(p.Buf, p.Start, true)
	}
	return verdict.OK
}

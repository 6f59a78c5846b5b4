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
	table
	room func(n int) []byte

	released uint16 // the datagram whose first fragment has just come
	next     int    // of its spans
}

// New returns an empty store for this many datagrams of each class, from Share to 8,192. It calls lost
// for kept frames that it gives up, and room for a buffer to which a packet of n bytes can be appended.
func New(size int, seed uint64, lost func(v verdict.Verdict, domain, frames int), room func(n int) []byte) *Store {
	s := &Store{room: room}
	s.lost = lost
	s.init(size, seed)
	return s
}

// Ports returns the ports that the first fragment had, or rules.NoPort twice.
func (p *Place) Ports() (src, dst int) {
	if p.d == nil || p.d.class != Noted {
		return rules.NoPort, rules.NoPort
	}
	return int(p.d.srcPort), int(p.d.dstPort)
}

// Known reports whether the store has the datagram.
func (p *Place) Known() bool { return p.d != nil }

// Started reports whether the datagram's first fragment has come.
func (p *Place) Started() bool {
	return p.d != nil && (p.d.class == Noted || p.d.n > 0 && p.d.all[0].start == 0)
}

// Refuse has the rest of a datagram share the fate of its first fragment, which Add has just passed.
func (p *Place) Refuse(v verdict.Verdict) { p.d.refused = v }

// A Claim says whose a fragment is, and what it needs.
type Claim struct {
	Class            Class
	Owner            uint64 // a hash of whom the datagram is counted against
	Domain           int
	SrcPort, DstPort int            // of a first fragment
	Received         *header.Packet // what to keep if the fragment must wait: itself, or the packet around it

	// Add updates these if it puts the datagram together.
	Frames  int // how many received frames the packet stands for
	Largest int // the payload of the largest fragment
}

// Add takes the fragment p, whose place is found. It returns OK if p is to go on, either as it is or
// because it has become the whole datagram. A whole IPv6 datagram keeps a Fragment header, for its ID.
// After a first fragment, the caller must Release what waited for it.
func (s *Store) Add(place *Place, p *header.Packet, c *Claim, now time.Duration) verdict.Verdict {
	if p.More && p.PayloadLen%unit != 0 {
		return verdict.Malformed
	}
	d, at, first := place.d, 0, p.Offset == 0
	if d != nil && first && d.refused != verdict.OK {
		s.close(place.at) // nothing of it has left, so a sender may try again
		d = nil
	}
	if d != nil {
		var v verdict.Verdict
		if at, v = d.fit(p.Offset, p.Offset+p.PayloadLen, !p.More); v != verdict.OK || d.ended != verdict.OK {
			return s.reject(d, at, v, p, c)
		}
		if first && d.class == waiting {
			s.unlist(place.at)
			d, s.released, s.next = nil, place.at, 0
		}
	}
	if d == nil {
		class := c.Class
		if class == Noted && !first {
			class = waiting
		}
		d, at = s.open(place, class, c, now), 0
		d.srcPort, d.dstPort = int32(c.SrcPort), int32(c.DstPort)
	}

	added := d.insert(at, p.Offset, p.Offset+p.PayloadLen, !p.More)
	switch d.class {
	case Noted:
		if d.complete() {
			s.close(place.at)
		}
		return d.refused
	case waiting:
		added.cells = s.keep(place, c.Received.Bytes(), c.Frames)
	default:
		if d.remember(p); d.complete() {
			return s.assemble(place, p, c)
		}
		added.cells = s.keep(place, p.Payload(), c.Frames)
	}
	if added.cells == 0 {
		return s.end(d, verdict.FragmentLimit)
	}
	return verdict.Held
}

// reject drops a fragment that does not fit. Any but a true repeat ends its datagram.
func (s *Store) reject(d *datagram, at int, v verdict.Verdict, p *header.Packet, c *Claim) verdict.Verdict {
	switch {
	case d.ended != verdict.OK:
		return d.ended
	case v != verdict.FragmentDuplicate:
		return s.end(d, v)
	case d.class == Noted && p.Offset == 0 && (int(d.srcPort) != c.SrcPort || int(d.dstPort) != c.DstPort),
		d.class != Noted && !s.cells.endsWith(d.all[at].cells, p.Payload()):
		return s.end(d, verdict.FragmentOverlap)
	}
	return v
}

// end drops what d keeps. d stays, to swallow the rest.
func (s *Store) end(d *datagram, v verdict.Verdict) verdict.Verdict {
	s.lost(v, int(d.domain), s.empty(d))
	d.ended = v
	return v
}

// Releases reports whether any packet that waited for the fragment just added is still here.
func (s *Store) Releases() bool { return s.released != 0 }

// Release returns the next such packet, at start in buf, and how many frames it stands for.
func (s *Store) Release() (buf []byte, start, frames int) {
	d := &s.all[s.released]
	first := d.all[s.next].cells
	buf, frames = s.room(s.cells.size(first)), int(s.cells.info[first].frames)
	start, buf = len(buf), s.cells.appendTo(buf, first)
	s.cells.release(first)
	if s.held, s.next = s.held-frames, s.next+1; s.next == int(d.n) {
		s.free.push(s.released)
		s.released = 0
	}
	return buf, start, frames
}

const ecnBits = 3

func (d *datagram) remember(p *header.Packet) {
	d.congested = d.congested || p.TOS&ecnBits == ecnBits
	if p.Offset == 0 {
		d.first, d.optionsLen = p.IP, uint8(copy(d.options[:], p.Options()))
	}
}

// assemble makes p, the one fragment that is not in cells, the whole datagram.
func (s *Store) assemble(place *Place, p *header.Packet, c *Claim) verdict.Verdict {
	d := place.d
	options := d.options[:d.optionsLen]
	headers := d.first.Len() + len(options)
	if headers+int(d.total) > header.MaxLen {
		return s.end(d, verdict.TooBig)
	}
	buf := s.room(headers + int(d.total))
	body := len(buf) + headers
	buf, c.Largest = buf[:body], 0
	for _, span := range d.list() {
		if c.Largest = max(c.Largest, int(span.end-span.start)); span.cells == 0 {
			buf = append(buf, p.Payload()...)
		} else {
			buf = s.cells.appendTo(buf, span.cells)
		}
	}
	p.IP, p.Buf, p.Body = d.first, buf, body
	p.More, p.PayloadLen = false, int(d.total)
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

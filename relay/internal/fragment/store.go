// Package fragment cuts datagrams, and puts them together again in bounded memory.
package fragment

import (
	"time"

	"softwired/relay/internal/header"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

// The bounds of one Store. When it is full, the oldest datagram makes room.
const (
	Timeout   = 5 * time.Second
	Datagrams = 1 << 12
	pages     = 2 * Datagrams
	// One owner gets a sixteenth, so it cannot push out the datagrams of the others.
	pagesEach = pages / 16
)

// A Scope keeps apart fragments that look the same but came different ways. Nobody can add to a
// datagram outside their own scope.
type Scope struct {
	Tunnel rules.Addr // the source of the tunnel that the fragment came out of
	Stage  uint8
}

type key struct {
	src, dst, tunnel rules.Addr
	rest             uint64 // stage, protocol and ID
}

// is compares word by word, which == would leave to a call.
func (k *key) is(o *key) bool {
	return k.rest == o.rest && k.src == o.src && k.dst == o.dst && k.tunnel == o.tunnel
}

type datagram struct {
	key
	bucket       uint16
	chain        uint16 // the next in the same bucket, or among the free
	older, newer uint16
	owner        uint16
	charged      uint16 // pages counted against the owner
	spoiled      bool   // fragments overlapped; it stays only to swallow the rest (RFC 5722)
	congested    bool
	optionsLen   uint8
	born         time.Duration
	domain       int
	frames       int
	got, end     int // bytes that arrived, and the furthest of them
	total        int // 0 until the last fragment arrives
	largest      int
	first        header.IP
	options      [40]byte
	pages        pageList
}

// A Store holds fragments until their datagram is whole. It allocates nothing after New.
type Store struct {
	all     []datagram // the first heads the ring of live ones: its newer is the oldest
	buckets [2 * Datagrams]uint16
	charged [1 << 12]uint16
	free    uint16
	pool    pool
	seed    uint64
	live    int
	held    int
	lost    func(v verdict.Verdict, domain, frames int)
}

// New returns an empty store, which calls lost for held frames that it gives up.
func New(seed uint64, lost func(v verdict.Verdict, domain, frames int)) *Store {
	s := &Store{all: make([]datagram, Datagrams+1), pool: newPool(pages), seed: seed, lost: lost}
	for i := uint16(Datagrams); i > 0; i-- {
		s.all[i].chain, s.free = s.free, i
	}
	return s
}

// Held returns the number of frames in the store, and of datagrams that they belong to.
func (s *Store) Held() (frames, datagrams int) { return s.held, s.live }

// A Claim says whose a fragment is.
type Claim struct {
	Scope
	Owner  uint64 // a hash of whom the memory is counted against
	Domain int
	Frames int // how many received frames it stands for
}

// A Whole is what a finished datagram came from.
type Whole struct {
	Frames  int // besides those of the fragment that finished it
	Largest int // payload of any fragment
}

// Add takes the fragment p. If that makes its datagram whole, Add builds the datagram in buf,
// makes p that, and returns OK. A whole IPv6 datagram keeps a Fragment header, for its ID.
func (s *Store) Add(p *header.Packet, buf []byte, c *Claim, now time.Duration) (Whole, verdict.Verdict) {
	if p.More && len(p.Payload)%unit != 0 {
		return Whole{}, verdict.Malformed
	}
	var k key
	k.src, k.dst, k.tunnel, k.rest = p.Src, p.Dst, c.Tunnel, uint64(c.Stage)<<40|uint64(p.Proto)<<32|uint64(p.ID)
	bucket := s.bucket(&k)
	at := s.buckets[bucket]
	for at != 0 && !s.all[at].is(&k) {
		at = s.all[at].chain
	}
	if at == 0 {
		if at = s.open(&k, bucket, c, now); at == 0 {
			return Whole{}, verdict.FragmentLimit
		}
	}

	d := &s.all[at]
	if v := s.admit(at, p); v != verdict.OK {
		return Whole{}, v
	}
	s.pool.store(&d.pages, p.Offset, p.Payload)
	d.note(p)
	if d.got != d.total {
		d.frames, s.held = d.frames+c.Frames, s.held+c.Frames
		return Whole{}, verdict.Held
	}

	whole, v := Whole{Frames: d.frames, Largest: d.largest}, s.assemble(p, buf, d)
	s.close(at)
	return whole, v
}

func (s *Store) bucket(k *key) uint16 {
	mix := func(h, word uint64) uint64 { return (h ^ h>>32 ^ word) * 0x9e3779b97f4a7c15 }
	h := mix(mix(mix(mix(s.seed, k.src.Hi^k.dst.Lo), k.src.Lo), k.dst.Hi^k.tunnel.Lo), k.tunnel.Hi^k.rest)
	return uint16(h>>48) % uint16(len(s.buckets))
}

// open starts a datagram, or returns 0 if its owner has had its share.
func (s *Store) open(k *key, bucket uint16, c *Claim, now time.Duration) uint16 {
	owner := uint16(c.Owner >> 52)
	if s.charged[owner] >= pagesEach {
		return 0
	}
	if s.free == 0 {
		s.abandon(s.all[0].newer, verdict.FragmentLimit)
	}
	at, newest := s.free, s.all[0].older
	d := &s.all[at]
	s.free = d.chain
	d.src, d.dst, d.tunnel, d.rest = k.src, k.dst, k.tunnel, k.rest
	d.bucket, d.chain, d.older, d.newer = bucket, s.buckets[bucket], newest, 0
	d.owner, d.charged, d.born, d.domain = owner, 1, now, c.Domain
	d.spoiled, d.congested, d.frames, d.got, d.end, d.total, d.largest = false, false, 0, 0, 0, 0, 0
	s.buckets[bucket], s.all[newest].newer, s.all[0].older = at, at, at
	s.charged[owner]++
	s.live++
	return at
}

// admit checks p against what has arrived, and makes room for it.
func (s *Store) admit(at uint16, p *header.Packet) verdict.Verdict {
	d, end := &s.all[at], p.Offset+len(p.Payload)
	if d.spoiled {
		return verdict.FragmentOverlap
	}
	pastEnd := d.total > 0 && (end > d.total || !p.More && end != d.total) || !p.More && end < d.end
	if pastEnd || s.pool.overlaps(&d.pages, p.Offset, end) {
		if !pastEnd && s.pool.repeats(&d.pages, p.Offset, p.Payload) {
			return verdict.FragmentDuplicate
		}
		s.lost(verdict.FragmentOverlap, d.domain, d.frames)
		s.pool.release(&d.pages, d.end)
		s.held, d.frames, d.spoiled = s.held-d.frames, 0, true
		return verdict.FragmentOverlap
	}

	need := d.pages.missing(p.Offset, end)
	if int(s.charged[d.owner])+need > pagesEach {
		s.abandon(at, verdict.FragmentLimit)
		return verdict.FragmentLimit
	}
	for len(s.pool.free) < need {
		oldest := s.all[0].newer
		if oldest == at {
			oldest = d.newer
		}
		s.abandon(oldest, verdict.FragmentLimit)
	}
	d.charged += uint16(need)
	s.charged[d.owner] += uint16(need)
	return verdict.OK
}

func (d *datagram) note(p *header.Packet) {
	end := p.Offset + len(p.Payload)
	d.got, d.end, d.largest = d.got+len(p.Payload), max(d.end, end), max(d.largest, len(p.Payload))
	d.congested = d.congested || p.TOS&3 == 3
	if !p.More {
		d.total = end
	}
	if p.Offset == 0 {
		d.first, d.optionsLen = p.IP, 0
		if !p.V6 {
			d.optionsLen = uint8(copy(d.options[:], p.Bytes[header.IPv4Len:p.HeaderLen()]))
		}
	}
}

func (s *Store) assemble(p *header.Packet, buf []byte, d *datagram) verdict.Verdict {
	h, options := &d.first, d.options[:d.optionsLen]
	h.More, h.PayloadLen = false, d.total
	if h.Len()+len(options)+d.total > header.MaxLen {
		return verdict.TooBig
	}
	if d.congested && h.TOS&3 != 0 {
		h.TOS |= 3 // a mark on any fragment is a mark on all (RFC 3168, 5.3)
	}
	b := s.pool.appendTo(append(h.Append(buf[:0]), options...), &d.pages, d.total)
	if h.V6 {
		return p.Parse(b, true) // more headers may follow the Fragment header
	}
	build(p, b, h, len(options))
	return verdict.OK
}

// Expire gives up on the datagrams that have waited too long.
func (s *Store) Expire(now time.Duration) {
	for at := s.all[0].newer; at != 0 && now-s.all[at].born >= Timeout; at = s.all[0].newer {
		s.abandon(at, verdict.FragmentTimeout)
	}
}

// Renumber follows a change of the domains' indexes.
func (s *Store) Renumber(to []int) {
	for at := s.all[0].newer; at != 0; at = s.all[at].newer {
		s.all[at].domain = to[s.all[at].domain]
	}
}

func (s *Store) abandon(at uint16, v verdict.Verdict) {
	s.lost(v, s.all[at].domain, s.all[at].frames)
	s.close(at)
}

func (s *Store) close(at uint16) {
	d := &s.all[at]
	link := &s.buckets[d.bucket]
	for *link != at {
		link = &s.all[*link].chain
	}
	*link = d.chain
	s.all[d.older].newer, s.all[d.newer].older = d.newer, d.older
	s.pool.release(&d.pages, d.end)
	s.charged[d.owner] -= d.charged
	s.held -= d.frames
	s.live--
	d.chain, s.free = s.free, at
}

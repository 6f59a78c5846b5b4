package fragment

import (
	"time"

	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

const (
	// Timeout is how long a datagram's state lasts.
	Timeout = 5 * time.Second
	// Share is how much of a class one owner may use, in datagrams or cells, whichever is more.
	Share = 256

	ownerBits = 12

	// The heads of the queues come after the datagrams.
	firstHead = 1 << 15
)

// A Class is what the store does for a datagram. Each has its own room, so that a flood of one kind
// cannot push out the others.
type Class uint8

// The classes. The higher of two serves for both.
const (
	None      Class = iota // its fragments need no state
	waiting                // they are ahead of their first
	Noted                  // they follow their first as they come
	Collected              // they are put together
	classes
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

type datagram struct {
	key
	born time.Duration

	bucket, chain    uint16 // chain is the next in the same bucket
	owner            uint16 // the head of its owner's queue
	charge           uint16
	class            Class
	ended            verdict.Verdict // of all further fragments, after an overlap (RFC 5722)
	refused          verdict.Verdict // of the first fragment, if that was dropped
	congested        bool
	cells            uint16
	srcPort, dstPort int32
	domain, frames   int32
	spans

	// If it is collected:
	first      header.IP
	optionsLen uint8
	options    [40]byte
}

// A table finds datagrams, and bounds how many there are and how much they keep.
type table struct {
	all     []datagram // the first is never used
	free    stack
	buckets [1 << 15]uint16
	hashers [2]limit.Hasher
	cells   cells

	size             int // of each class
	byClass, byOwner queues
	live, used       [classes]int
	owned            [int(classes) << ownerBits]uint16
	held             int
	lost             func(v verdict.Verdict, domain, frames int)
}

func (t *table) init(size int, seed uint64) {
	// One more datagram than the classes hold, with its cells, may be on its way out: see Store.Release.
	n := 3*size + 1
	t.size, t.all, t.free, t.cells = size, make([]datagram, n+1), newStack(n), newCells(2*size+Share)
	t.hashers = [2]limit.Hasher{limit.NewHasher(seed), limit.NewHasher(^seed)}
	for i := range t.owned {
		t.byOwner.start(firstHead + uint16(i))
	}
	for class := range classes {
		t.byClass.start(firstHead + uint16(class))
	}
}

// A Place is where a fragment's datagram is in a Store, or would be.
type Place struct {
	key
	bucket, at uint16
	d          *datagram
}

// Find sets place for the fragment p. It is good until the store changes by another way.
func (t *table) Find(place *Place, p *header.Packet, scope Scope) {
	rest := uint64(scope.Stage)<<40 | uint64(p.Proto)<<32 | uint64(p.ID)
	place.src, place.dst, place.tunnel, place.rest = p.Src, p.Dst, scope.Tunnel, rest
	a, b := &t.hashers[0], &t.hashers[1]
	sides := limit.Mix(p.Dst.Hi^b[0], p.Dst.Lo^b[1]) ^ limit.Mix(scope.Tunnel.Hi^b[2], scope.Tunnel.Lo^b[3])
	place.bucket = uint16(a.Hash(p.Src, sides^rest) % uint64(len(t.buckets)))
	for at := t.buckets[place.bucket]; at != 0; {
		d := &t.all[at]
		if d.rest == rest && d.src == p.Src && d.dst == p.Dst && d.tunnel == scope.Tunnel {
			place.at, place.d = at, d
			return
		}
		at = d.chain
	}
	place.at, place.d = 0, nil
}

// open starts a datagram at a place that has none.
func (t *table) open(place *Place, class Class, c *Claim, now time.Duration) *datagram {
	owner := firstHead + uint16(class)<<ownerBits + uint16(c.Owner>>(64-ownerBits))
	if t.owned[owner-firstHead] >= Share || t.used[class] >= t.size {
		t.makeRoom(class, owner, 1, 0)
	}
	at := t.free.pop()
	d := &t.all[at]
	d.src, d.dst, d.tunnel, d.rest, d.born = place.src, place.dst, place.tunnel, place.rest, now
	d.bucket, d.chain, t.buckets[place.bucket] = place.bucket, t.buckets[place.bucket], at
	d.owner, d.charge, d.class, d.ended, d.refused, d.congested = owner, 1, class, verdict.OK, verdict.OK, false
	d.cells, d.domain, d.frames, d.n, d.got, d.total = 0, int32(c.Domain), 0, 0, 0, 0
	t.byClass.add(firstHead+uint16(class), at)
	t.byOwner.add(owner, at)
	t.owned[owner-firstHead]++
	t.used[class]++
	t.live[class]++
	place.at, place.d = at, d
	return d
}

// makeRoom gives up the owner's oldest datagrams and then the oldest of all, but never the one at
// keep, until both have room for more. So a flood mostly pushes out its own.
func (t *table) makeRoom(class Class, owner uint16, more int, keep uint16) {
	evict := func(q *queues, head uint16) {
		at := q.oldest(head)
		if at == keep {
			at = q[at].newer
		}
		t.abandon(at, verdict.FragmentLimit)
	}
	for int(t.owned[owner-firstHead])+more > Share {
		evict(&t.byOwner, owner)
	}
	for t.used[class]+more > t.size {
		evict(&t.byClass, firstHead+uint16(class))
	}
}

// keep copies b into cells for the datagram at place, and returns the first, or 0 if the datagram
// alone would be more than a Share.
func (t *table) keep(place *Place, b []byte, frames int) uint16 {
	d := place.d
	cells := int(d.cells) + cellsFor(len(b))
	if cells > Share {
		return 0
	}
	if more := cells - int(d.charge); more > 0 {
		t.makeRoom(d.class, d.owner, more, place.at)
		d.charge += uint16(more)
		t.owned[d.owner-firstHead] += uint16(more)
		t.used[d.class] += more
	}
	d.cells, d.frames, t.held = uint16(cells), d.frames+int32(frames), t.held+frames
	return t.cells.store(b, frames)
}

// empty frees what d keeps, and returns how many frames that stood for.
func (t *table) empty(d *datagram) int {
	if d.cells == 0 {
		return 0
	}
	for _, s := range d.list() {
		t.cells.release(s.cells)
	}
	frames := int(d.frames)
	d.n, d.cells, d.frames, t.held = 0, 0, 0, t.held-frames
	return frames
}

// unlist takes a datagram out of the table, and leaves its memory to the caller.
func (t *table) unlist(at uint16) {
	d := &t.all[at]
	link := &t.buckets[d.bucket%uint16(len(t.buckets))]
	for *link != at {
		link = &t.all[*link].chain
	}
	*link = d.chain
	t.byClass.remove(at)
	t.byOwner.remove(at)
	t.owned[d.owner-firstHead] -= d.charge
	t.used[d.class] -= int(d.charge)
	t.live[d.class]--
}

// close forgets a datagram that keeps nothing.
func (t *table) close(at uint16) {
	t.unlist(at)
	t.free.push(at)
}

func (t *table) abandon(at uint16, v verdict.Verdict) {
	d := &t.all[at]
	t.lost(v, int(d.domain), t.empty(d))
	t.close(at)
}

// Expire gives up on the datagrams that have waited too long.
func (t *table) Expire(now time.Duration) {
	for head := firstHead + uint16(waiting); head < firstHead+uint16(classes); head++ {
		for at := t.byClass.oldest(head); at != head && now-t.all[at].born >= Timeout; at = t.byClass.oldest(head) {
			t.abandon(at, verdict.FragmentTimeout)
		}
	}
}

// Renumber follows a change of the domains' indexes.
func (t *table) Renumber(to []int) {
	for head := firstHead + uint16(waiting); head < firstHead+uint16(classes); head++ {
		for at := t.byClass.oldest(head); at != head; at = t.byClass[at].newer {
			t.all[at].domain = int32(to[t.all[at].domain])
		}
	}
}

// Usage returns how many frames are kept, how many datagrams the fullest class has, and how many it can have.
func (t *table) Usage() (frames, datagrams, most int) {
	return t.held, max(t.live[waiting], t.live[Noted], t.live[Collected]), t.size
}

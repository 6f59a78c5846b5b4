package fragment

import (
	"time"

	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

const (
	// MaxCells is how many one datagram may keep.
	MaxCells = 256

	ownerBits = 12

	// The heads of the queues come after the datagrams.
	firstHead = 1 << 15
)

// A Class is what the store does for a datagram. Each has its own room, so that a flood of one kind
// cannot push out the others.
type Class uint8

// The classes. The higher of two serves for both.
const (
	None        Class = iota // its fragments need no state
	waiting                  // they are ahead of their first
	Noted                    // they follow their first as they come
	Reassembled              // they are put together
	classes
)

// A Stage is a point in the packet path at which fragments have state. One packet can pass two.
type Stage uint8

// The stages.
const (
	Outer Stage = iota // a tunnel packet
	Up
	Down
	Local
)

// A Key tells datagrams apart. Nobody can add to one that came another way than their own packets.
type Key struct {
	Src, Dst rules.Addr
	Tunnel   rules.Addr // the source of the tunnel that the fragment came out of
	Rest     uint64     // see Rest
}

// Rest returns the last part of a Key.
func Rest(stage Stage, proto uint8, id uint32) uint64 {
	return uint64(stage)<<40 | uint64(proto)<<32 | uint64(id)
}

// Stage returns the one that Rest was given.
func (k *Key) Stage() Stage { return Stage(k.Rest >> 40) }

// Proto returns the protocol that Rest was given.
func (k *Key) Proto() uint8 { return uint8(k.Rest >> 32) }

// is compares word by word, which == would leave to a call.
func (k *Key) is(o *Key) bool {
	return k.Rest == o.Rest && k.Src == o.Src && k.Dst == o.Dst && k.Tunnel == o.Tunnel
}

type datagram struct {
	Key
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
	account, frames  int32
	spans
}

// An index finds datagrams, and bounds how many there are and how much they keep.
type index struct {
	all     []datagram // the first is never used
	free    stack
	buckets [1 << 16]uint16 // mostly empty, since each datagram on a chain is a cache miss
	hashers [2]limit.Hasher
	cells   cells

	Bounds
	byClass, byOwner queues
	live, used       [classes]int
	owned            [int(classes) << ownerBits]uint16
	held             int
	listed           int
	hashOwner        func(rules.Addr) uint64

	// The newest datagram is entered in none of the above until another is looked for. Fragments mostly
	// come back to back, and so it is mostly finished by then, and its first was never copied.
	newest struct {
		at      uint16
		owner   rules.Addr
		payload []byte // if it is collected
		frames  int
	}
	lost   func(v verdict.Verdict, account, frames int)
	gaveUp func(k *Key, v verdict.Verdict, frames int)
}

// Bounds are the limits of a Store. They may be changed between bursts.
type Bounds struct {
	Size    int // of each class; no more than at the start
	Share   int // of a class, that one owner may use, in datagrams or cells, whichever is more; up to Size
	Timeout time.Duration
}

func (t *index) init(size int, seed uint64) {
	// Besides those in the classes, there is the newest, and one with its cells that is being released.
	n := 3*size + 2
	t.Bounds = Bounds{size, MaxCells, 5 * time.Second}
	t.all = make([]datagram, n+1)
	t.free = newStack(n)
	t.cells = newCells(2*size + MaxCells)
	larges := make([]large, len(t.all))
	for i := range t.all {
		t.all[i].large = &larges[i]
	}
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
	Key
	at uint16
	d  *datagram
}

// Find completes a place that has its Key. It is good until the next Find.
func (t *index) Find(place *Place) {
	if at := t.newest.at; at != 0 {
		if d := &t.all[at]; d.is(&place.Key) {
			place.at, place.d = at, d
			return
		}
		t.Flush()
	}
	place.at = 0
	if t.listed > 0 {
		t.search(place)
	}
}

// Has reports whether a place's datagram is known. It costs next to nothing while none is.
func (t *index) Has(place *Place) bool { return (t.listed > 0 || t.newest.at != 0) && t.finds(place) }

func (t *index) finds(place *Place) bool {
	t.Find(place)
	return place.Known()
}

// Locate sets place to where the datagram of the fragment p is, or would be.
func (t *index) Locate(place *Place, p *header.Packet, stage Stage, tunnel rules.Addr) {
	place.Src = p.Src
	place.Dst = p.Dst
	place.Tunnel = tunnel
	place.Rest = Rest(stage, p.Proto, p.ID)
	t.Find(place)
}

func (t *index) search(place *Place) {
	for at := t.buckets[t.bucket(&place.Key)]; at != 0; at = t.all[at].chain {
		if d := &t.all[at]; d.is(&place.Key) {
			place.at, place.d = at, d
			return
		}
	}
}

func (t *index) bucket(k *Key) uint16 {
	a, b := &t.hashers[0], &t.hashers[1]
	others := limit.Mix(k.Dst.Hi^b[0], k.Dst.Lo^b[1]) ^ limit.Mix(k.Tunnel.Hi^b[2], k.Tunnel.Lo^b[3])
	return uint16(a.Hash(k.Src, others^k.Rest) % uint64(len(t.buckets)))
}

// open starts a datagram, as the newest, at a place that has none.
func (t *index) open(place *Place, class Class, owner rules.Addr, account int, now time.Duration) *datagram {
	at := t.free.pop()
	d := &t.all[at]
	d.Src = place.Src
	d.Dst = place.Dst
	d.Tunnel = place.Tunnel
	d.Rest = place.Rest
	d.born = now
	d.class = class
	d.ended = verdict.OK
	d.refused = verdict.OK
	d.congested = false
	d.cells = 0
	d.account = int32(account)
	d.frames = 0
	d.n = 0
	d.got = 0
	d.total = 0
	t.newest.at = at
	t.newest.owner = owner
	t.newest.frames = 0
	place.at, place.d = at, d
	return d
}

// Flush enters the newest datagram in the table. Call it before the memory of any packet that was added is reused.
func (t *index) Flush() {
	if t.newest.at != 0 {
		t.insertNewest()
	}
}

func (t *index) insertNewest() {
	at := t.newest.at
	d := &t.all[at]
	t.newest.at = 0
	d.owner = firstHead + uint16(d.class)<<ownerBits + uint16(t.hashOwner(t.newest.owner)>>(64-ownerBits))
	t.makeRoom(d.class, d.owner, 1, 0)
	d.bucket = t.bucket(&d.Key)
	d.charge = 1
	d.chain = t.buckets[d.bucket]
	t.buckets[d.bucket] = at
	t.byClass.add(firstHead+uint16(d.class), at)
	t.byOwner.add(d.owner, at)
	t.owned[d.owner-firstHead]++
	t.used[d.class]++
	t.live[d.class]++
	t.listed++
	if t.newest.frames > 0 {
		d.few[0].cells = t.keep(at, t.newest.payload, t.newest.frames)
	}
}

// makeRoom gives up the owner's oldest datagrams and then the oldest of all, but never the one at
// keep, until both have room for more. So a flood mostly pushes out its own.
func (t *index) makeRoom(class Class, owner uint16, more int, keep uint16) {
	evict := func(q *queues, head uint16) {
		at := q.oldest(head)
		if at == keep {
			at = q[at].newer
		}
		t.abandon(at, verdict.FragmentLimit)
	}
	for int(t.owned[owner-firstHead])+more > t.Share {
		evict(&t.byOwner, owner)
	}
	for t.used[class]+more > t.Size {
		evict(&t.byClass, firstHead+uint16(class))
	}
}

// keep copies b into cells for the datagram at an index, and returns the first, or 0 if the datagram
// alone would be more than a Share.
func (t *index) keep(at uint16, b []byte, frames int) uint16 {
	d := &t.all[at]
	cells := int(d.cells) + cellsFor(len(b))
	if cells > min(t.Share, MaxCells) {
		return 0
	}
	if more := cells - int(d.charge); more > 0 {
		t.makeRoom(d.class, d.owner, more, at)
		d.charge += uint16(more)
		t.owned[d.owner-firstHead] += uint16(more)
		t.used[d.class] += more
	}
	d.cells = uint16(cells)
	d.frames += int32(frames)
	t.held += frames
	return t.cells.store(b, frames, t.used[d.class] == t.Size)
}

// empty frees what d keeps, and returns how many frames that stood for.
func (t *index) empty(d *datagram) int {
	if d.cells == 0 {
		return 0
	}
	for _, s := range d.list() {
		t.cells.release(s.cells)
	}
	frames := int(d.frames)
	d.n = 0
	d.cells = 0
	d.frames = 0
	t.held -= frames
	return frames
}

// unlist takes a datagram out of the table, and leaves its memory to the caller.
func (t *index) unlist(at uint16) {
	d := &t.all[at]
	link := &t.buckets[d.bucket]
	for *link != at {
		link = &t.all[*link].chain
	}
	*link = d.chain
	t.byClass.remove(at)
	t.byOwner.remove(at)
	t.owned[d.owner-firstHead] -= d.charge
	t.used[d.class] -= int(d.charge)
	t.live[d.class]--
	t.listed--
}

// close forgets a datagram that keeps nothing.
func (t *index) close(at uint16) {
	if at == t.newest.at {
		t.newest.at = 0
	} else {
		t.unlist(at)
	}
	t.free.push(at)
}

func (t *index) abandon(at uint16, v verdict.Verdict) {
	d := &t.all[at]
	frames := t.empty(d)
	t.lost(v, int(d.account), frames)
	if frames > 0 && t.gaveUp != nil {
		t.gaveUp(&d.Key, v, frames)
	}
	t.close(at)
}

// Expire gives up on the datagrams that have waited too long.
func (t *index) Expire(now time.Duration) {
	if t.listed == 0 {
		return
	}
	for head := firstHead + uint16(waiting); head < firstHead+uint16(classes); head++ {
		for at := t.byClass.oldest(head); at != head && now-t.all[at].born >= t.Timeout; at = t.byClass.oldest(head) {
			t.abandon(at, verdict.FragmentTimeout)
		}
	}
}

// Renumber follows a change of the accounts' numbers.
func (t *index) Renumber(to []int) {
	for head := firstHead + uint16(waiting); head < firstHead+uint16(classes); head++ {
		for at := t.byClass.oldest(head); at != head; at = t.byClass[at].newer {
			t.all[at].account = int32(to[t.all[at].account])
		}
	}
}

// Usage returns how many frames are kept, how many datagrams the fullest class has, and how many it can have.
func (t *index) Usage() (frames, datagrams, most int) {
	return t.held, max(t.live[waiting], t.live[Noted], t.live[Reassembled]), t.Size
}

// Package recorder is the flight recorder. It keeps the headers of the last few drops of each subscriber and reason,
// with a count, in memory of a fixed size. A drop takes two steps, of which a flood sees little but the first:
//
//	gate    a small table counts it, and lets through the first few of each second and then ever fewer
//	table   its headers are read, and go to the entry of its subscriber and reason, with all that the gate has counted
//
// So a flood costs a counter for each packet, and takes one entry.
package recorder

import (
	"time"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

const (
	gateBits = 12
	// round is how long a gate gets narrower, before it starts again.
	round = time.Second
)

// allowance bounds the second step, for a flood that is spread over many subscribers.
var allowance = limit.PerSecond(20_000, 512)

// A gate stands for one subscriber and reason, or by chance for several.
type gate struct {
	waiting uint32 // drops that no entry has counted yet
	opensAt uint32 // with so many waiting
	until   time.Duration
}

// A gateHistory is the part of a gate that only the second step needs.
type gateHistory struct {
	entry  int32 // that it last let a drop through to
	passed int32 // in this round
}

// A Recorder is one worker's.
type Recorder struct {
	now    time.Duration
	factor uint64
	gates  [1 << gateBits]gate

	history   [1 << gateBits]gateHistory
	allowance limit.Bucket
	table
}

// New returns a recorder with room for eight entries in each of so many sets, which must be a multiple of four.
func New(sets int, seed uint64) *Recorder {
	hasher := limit.NewHasher(seed)
	return &Recorder{factor: hasher[0] | 1, table: newTable(sets, hasher)}
}

// Begin starts a burst.
func (r *Recorder) Begin(now time.Duration) { r.now = now }

// A Key is a first guess at whose a drop is. It picks the gate.
type Key uint64

// Holder returns the key of an address that the table has given, which no sender can vary.
func Holder(a rules.Addr) Key { return Key(a.Hi*rules.HashFactor + a.Lo) }

// Sender returns the key of a source on the access network. A home can send from any address of its prefix, so a /56
// has only 16 keys. That is enough to tell apart most of the homes that share one.
func Sender(a rules.Addr) Key {
	if a.Is4() {
		return Key(a.Lo)
	}
	return Key(a.Hi&^0xff | (a.Hi^a.Hi>>4^a.Lo)&0xf)
}

func (r *Recorder) gateOf(k Key, v verdict.Verdict) uint64 {
	return (uint64(k) ^ uint64(v)<<40) * r.factor >> (64 - gateBits)
}

// Count counts some drops. If it returns true, the caller should Keep the last.
func (r *Recorder) Count(k Key, v verdict.Verdict, frames int) bool {
	g := &r.gates[r.gateOf(k, v)]
	g.waiting += uint32(frames)
	return g.waiting >= g.opensAt || r.now >= g.until
}

// A Drop is the headers of a packet that was dropped.
type Drop struct {
	At     time.Duration
	Flows  [2]header.Flow // of the packet, and of the one in its tunnel
	Filter int32          // the index of the one that matched, from 1
}

// A Report is a drop, as the packet path knows it.
type Report struct {
	Key     Key
	Verdict verdict.Verdict
	Frames  int
	From    pktio.Port
	Peer    rules.Addr // the subscriber's end, if the packet may have been rewritten and so no longer shows that
	Drop
}

// Keep takes the drop that was counted last.
func (r *Recorder) Keep(t *rules.Table, d *Report) {
	at := r.gateOf(d.Key, d.Verdict)
	g := &r.gates[at]
	past := &r.history[at]
	if r.now >= g.until {
		if last := &r.entries[past.entry]; last.gate == uint16(at) {
			last.Count += uint64(g.waiting) - uint64(d.Frames)
		}
		g.waiting = uint32(d.Frames)
		g.until = r.now + round
		past.passed = 0
	}
	past.passed++
	g.opensAt = 1 << min(2*max(past.passed-Kept, 0), 30)
	if !d.Flows[0].IsValid() {
		g.waiting = 0
		return
	}
	if !r.allowance.Allow(allowance, r.now) {
		g.opensAt += g.waiting
		return
	}
	d.At = r.now
	past.entry = r.enter(ownerOf(t, d), d.Verdict, &d.Drop, g.waiting)
	r.entries[past.entry].gate = uint16(at)
	g.waiting = 0
}

// Read appends the entries that Find has named to a list.
func (r *Recorder) Read(list []Entry, indexes []int32) []Entry {
	for _, i := range indexes {
		e := r.entries[i]
		if r.history[e.gate].entry == i {
			e.Count += uint64(r.gates[e.gate].waiting)
		}
		list = append(list, e)
	}
	return list
}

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
	gates    = 1 << gateBits
	// round is how long a gate gets narrower, before it starts again.
	round = time.Second
)

// allowance bounds the second step, for a flood that is spread over many subscribers.
var allowance = limit.PerSecond(20_000, 512)

// A gate stands for one subscriber and reason, or by chance for several. It is how many more drops it will only count.
// It is so small that all gates stay in the nearest cache.
type gate = int32

// A gateHistory is the rest of a gate, which only the second step needs.
type gateHistory struct {
	setTo  gate  // so the gate has counted the difference
	entry  int32 // that it last let a drop through to
	passed int32 // in this round
}

// noEntry is that of a gate whose last drop could not be kept. What it counts until its next is lost.
const noEntry = -1

// A Recorder is one worker's.
type Recorder struct {
	factor uint64
	gates  [gates]gate

	now       time.Duration
	sweptTo   time.Duration
	nextSwept int
	history   [gates]gateHistory
	allowance limit.Bucket
	table
}

// New returns a recorder with room for eight entries in each of so many sets, which must be a multiple of four.
func New(sets int, seed uint64) *Recorder {
	hasher := limit.NewHasher(seed)
	return &Recorder{factor: hasher[0] | 1, table: newTable(sets, hasher)}
}

// Begin starts a burst.
func (r *Recorder) Begin(now time.Duration) {
	r.now = now
	if now > r.sweptTo {
		r.sweep()
	}
}

// sweep starts the rounds of the gates one after another, so that they never all open at once.
func (r *Recorder) sweep() {
	for r.sweptTo = max(r.sweptTo, r.now-round); r.sweptTo < r.now; r.sweptTo += round / gates {
		at := r.nextSwept
		r.nextSwept = (at + 1) % gates
		past := &r.history[at]
		if past.passed == 0 {
			continue
		}
		if past.entry != noEntry && r.waiting(at) > 0 && int(r.entries[past.entry].gate) == at {
			r.entries[past.entry].Count += r.waiting(at)
		}
		*past = gateHistory{entry: past.entry}
		r.gates[at] = 0
	}
}

// waiting returns how many drops a gate has counted that no entry has yet.
func (r *Recorder) waiting(at int) uint64 { return uint64(r.history[at].setTo - r.gates[at]) }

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

func (r *Recorder) gateOf(k Key, v verdict.Verdict) int {
	return int((uint64(k) ^ uint64(v)<<40) * r.factor >> (64 - gateBits))
}

// Count counts some drops. If it returns true, the caller should Keep the last.
func (r *Recorder) Count(k Key, v verdict.Verdict, frames int) bool {
	g := &r.gates[r.gateOf(k, v)]
	*g -= gate(frames)
	return *g < 0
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
	From    pktio.Port
	Peer    rules.Addr // the subscriber's end, if the packet may have been rewritten and so no longer shows that
	Drop
}

// Keep takes the drop that was counted last.
func (r *Recorder) Keep(t *rules.Table, d *Report) {
	at := r.gateOf(d.Key, d.Verdict)
	past := &r.history[at]
	waiting := r.waiting(at)
	past.passed++
	r.gates[at] = 1<<min(3*max(past.passed-Kept, 0), 24) - 1
	past.setTo = r.gates[at]
	if !d.Flows[0].IsValid() || !r.allowance.Allow(allowance, r.now) {
		past.entry = noEntry
		return
	}
	d.At = r.now
	past.entry = r.enter(ownerOf(t, d), d.Verdict, &d.Drop, waiting)
	r.entries[past.entry].gate = uint16(at)
}

// Read appends the entries that Find has named to a list.
func (r *Recorder) Read(list []Entry, indexes []int32) []Entry {
	for _, i := range indexes {
		e := r.entries[i]
		if r.history[e.gate].entry == i {
			e.Count += r.waiting(int(e.gate))
		}
		list = append(list, e)
	}
	return list
}

package recorder

import (
	"net/netip"
	"sync/atomic"
	"time"

	"softwired/pktio"
	"softwired/relay/internal/limit"
	"softwired/relay/internal/verdict"
	"softwired/rules"
)

const (
	// Kept is how many drops an entry has the headers of.
	Kept = 3
	ways = 8
)

// A Class says how an entry's address is to be read. Each has its own room, so that the internet's scans and floods
// never push out what the homes themselves have got wrong.
type Class uint8

// The classes.
const (
	FromSubscriber Class = iota + 1 // its prefix, or the address that it sent from
	FromStranger                    // a source on the access network that nothing accounts for
	ToSubscriber                    // its prefix, or its binding's address
	ToAddress                       // a destination on the internet's side, at a port that nobody holds
)

// An Owner is whose drops an entry has.
type Owner struct {
	Address rules.Addr
	Class   Class
	group   Key // picks the set. All that one home can make up have few groups
}

// From returns the side on which the owner's drops came.
func (o Owner) From() pktio.Port {
	if o.Class <= FromStranger {
		return pktio.Access
	}
	return pktio.Internet
}

func ownerOf(t *rules.Table, d *Report) Owner {
	outer, inner := &d.Flows[0], &d.Flows[1]
	if d.From == pktio.Access {
		if d.Peer == (rules.Addr{}) {
			d.Peer = outer.Src
		}
		if m := t.Sender(d.Peer); m.Claimed {
			return Owner{t.SubscriberKey(m), FromSubscriber, Holder(t.SubscriberKey(m))}
		}
		if inner.IsValid() && t.Find(inner.Src, int(inner.SrcPort)).Claimed {
			return Owner{d.Peer, FromSubscriber, Sender(d.Peer)}
		}
		return Owner{d.Peer, FromStranger, Sender(d.Peer)}
	}
	if d.Peer != (rules.Addr{}) {
		return Owner{d.Peer, ToSubscriber, Holder(d.Peer)}
	}
	if m := t.Find(outer.Dst, int(outer.DstPort)); m.Miss == rules.Found {
		return Owner{t.SubscriberKey(m), ToSubscriber, Holder(t.SubscriberKey(m))}
	}
	return Owner{outer.Dst, ToAddress, Holder(outer.Dst)}
}

// An Entry is the drops of one owner for one reason.
type Entry struct {
	Owner
	Verdict verdict.Verdict
	gate    uint16
	Count   uint64 // of all since the entry was made
	Since   time.Duration
	Drops   [Kept]Drop // the newest first; the rest are zero
}

// A tag is as much of an entry as it takes to choose among those of a set.
type tag struct {
	hash, group uint32
	usedAt      time.Duration
}

type table struct {
	hasher  limit.Hasher
	tags    []tag
	entries []Entry
	// owners repeats each entry's address, so that the control plane can search them without the worker's help.
	owners [][2]atomic.Uint64
}

func newTable(sets int, hasher limit.Hasher) table {
	n := sets * ways
	return table{hasher, make([]tag, n), make([]Entry, n), make([][2]atomic.Uint64, n)}
}

// setOf returns the index of the first entry of a set.
func (t *table) setOf(class Class, group uint32) int {
	quarter := len(t.tags) / ways / 4
	switch class {
	case FromSubscriber:
		return ways * int(group%uint32(2*quarter))
	case ToSubscriber:
		return ways * (2*quarter + int(group%uint32(quarter)))
	}
	return ways * (3*quarter + int(group%uint32(quarter)))
}

// enter adds a drop that stands for so many, and returns the index of its entry.
func (t *table) enter(o Owner, v verdict.Verdict, d *Drop, count uint64) int32 {
	kind := uint64(v)<<8 | uint64(o.Class)
	next := tag{
		hash:   uint32(t.hasher.Hash(o.Address, kind)),
		group:  uint32(t.hasher.Hash(rules.Addr{Lo: uint64(o.group)}, kind)),
		usedAt: d.At + 1, // so that it differs from an entry that was never used
	}
	first := t.setOf(o.Class, next.group)
	at := first + choose(t.tags[first:][:ways], next)
	t.tags[at] = next
	e := &t.entries[at]
	if e.Owner != o || e.Verdict != v {
		*e = Entry{Owner: o, Verdict: v, Since: d.At}
		t.owners[at][0].Store(o.Address.Hi)
		t.owners[at][1].Store(o.Address.Lo)
	}
	copy(e.Drops[1:], e.Drops[:])
	e.Drops[0] = *d
	e.Count += count
	return int32(at)
}

// choose returns the way that has a tag, or else the oldest. A group that has half of the set gives up one of its own.
func choose(set []tag, wanted tag) int {
	var oldest, oldestOwn, own int
	for i, t := range set {
		if t.hash == wanted.hash && t.group == wanted.group {
			return i
		}
		if t.usedAt < set[oldest].usedAt {
			oldest = i
		}
		if t.group != wanted.group {
			continue
		}
		if own == 0 || t.usedAt < set[oldestOwn].usedAt {
			oldestOwn = i
		}
		own++
	}
	if own >= ways/2 {
		return oldestOwn
	}
	return oldest
}

// Find returns the indexes of the entries whose address is in any of some prefixes. Unlike the other methods, it may be
// called while the worker runs. An entry may have another owner by the time that it is read.
func (t *table) Find(prefixes ...netip.Prefix) (indexes []int32) {
	var networks []rules.Network
	for _, p := range prefixes {
		networks = append(networks, rules.NetworkOf(p))
	}
	for i := range t.owners {
		a := rules.Addr{Hi: t.owners[i][0].Load(), Lo: t.owners[i][1].Load()}
		for _, n := range networks {
			if n.Holds(a) && a != (rules.Addr{}) {
				indexes = append(indexes, int32(i))
				break
			}
		}
	}
	return indexes
}

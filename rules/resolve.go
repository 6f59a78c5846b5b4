package rules

// A Query is one lookup in a burst.
type Query struct {
	To   Addr // the answer; going in, the inner address if that is IPv6
	IP   uint32
	Port uint16
	Tag  uint16 // the caller's own
	Path uint32 // of the answer; 0 if nobody holds the address and port
	slot uint32
}

// cachedSlots is how many slots can be expected to stay in a core's own caches.
const cachedSlots = 1 << 10

// Resolve is Find for a burst of IPv4 queries. It goes over them in short loops, so that the
// processor waits for many cache misses at once instead of for each in turn.
func (t *Table) Resolve(queries []Query) {
	for i := range queries {
		q := &queries[i]
		l := t.trie.lookup(q.IP)
		if l&sparse != 0 {
			q.slot = t.search(l, q.Port)
		} else {
			q.slot = l.first() + uint32(q.Port)>>l.shift()&uint32(l.mask())
		}
	}
	slots, shapes := t.slots, t.shapes
	if len(slots) > cachedSlots {
		prefetch(slots, queries)
	}
	for i := range queries {
		q := &queries[i]
		s := &slots[q.slot]
		shape := &shapes[s.shape]
		q.Path = s.path
		if uint32(q.Port) < shape.floor {
			q.Path = 0
		}
		q.To = shape.encode(s.base, uint64(q.IP), shape.psid(q.Port))
	}
}

// Resolve6 is Find for a burst of IPv6 queries.
func (t *Table) Resolve6(queries []Query) {
	for i := range queries {
		q := &queries[i]
		q.Path = 0
		if at := t.globals.lookup(q.To); at != none {
			r := &t.rules[at]
			q.To, q.Path = r.transit(q.To), r.path
		}
	}
}

// Remote6 reports whether a is an ordinary IPv6 host on the internet.
func (t *Table) Remote6(a Addr) bool { return !a.Is4() && !a.Martian() && t.globals.lookup(a) == none }

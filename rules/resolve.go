package rules

import (
	"math/bits"
	"unsafe"

	"softwired/internal/sys/lanes"
)

// Lookups are the questions of one chunk of packets, and their answers.
type Lookups struct {
	IP, Port lanes.Column // of the subscriber

	// These start as the words of a slot, and end as those of a Match. To has an IPv4 address in its last word.
	To         lanes.Quad
	shape      lanes.Column
	Path, Rule lanes.Column
	psid       lanes.Column

	slots  lanes.Places
	shapes lanes.Rows[shapeWords[lanes.Column]]
	list   [lanes.Chunk]lanes.Lane
}

var _ [32]byte = [unsafe.Sizeof(slot{})]byte{}

// An Answer is that of one lane.
type Answer struct {
	To   Addr
	Path uint32
	Rule uint32 // as Match.Rule has it
}

// Answer returns that of a lane.
func (l *Lookups) Answer(i lanes.Lane) Answer {
	return Answer{AddrAt(&l.To, i), l.Path.At(i), l.Rule.At(i)}
}

// AddrAt returns the address in a lane.
func AddrAt(q *lanes.Quad, i lanes.Lane) (a Addr) {
	a.Hi, a.Lo = q.At(i)
	return a
}

// Resolve finds the holder of each lane's IPv4 address and port, as Find does for one. It returns those who have any.
func (t *Table) Resolve(s lanes.Set, l *Lookups) (found lanes.Set) {
	if s == 0 {
		return 0
	}
	t.findSlots(s, l)
	lanes.LoadNative(s, &l.To, l.shape.Quad(), &l.slots, 0)
	lanes.Spread(s, &l.shapes, t.shapeRows, &l.shape)
	if !t.hasUnusualShapes {
		return l.encode(s, &l.Port)
	}
	for _, i := range s.List(&l.list) {
		l.psid.Put(i, t.shapes[l.shape.At(i)].usualPort(uint16(l.Port.At(i))))
	}
	return l.encode(s, &l.psid)
}

// findSlots reads no slot, so that the processor later waits for many at once. It takes the lanes of whole vectors,
// since any address and port has a slot.
func (t *Table) findSlots(s lanes.Set, l *Lookups) {
	for i := range (s & t.pickAll(s.Vectors()*lanes.Width, l)).All {
		at := t.search(t.trie.lookup(l.IP.At(i)), uint16(l.Port.At(i)))
		l.slots[i%lanes.Chunk] = uintptr(unsafe.Pointer(&t.slots[at]))
	}
}

// pickAll is trie.lookup and Table.pick for so many lanes, with no bounds to check and no call. It returns those whose
// leaf is sparse, to which it gives the leaf's first slot.
func (t *Table) pickAll(n int, l *Lookups) (toSearch lanes.Set) {
	nodes, slots := unsafe.Pointer(&t.trie.nodes[0]), uintptr(unsafe.Pointer(&t.slots[0]))
	node := func(start, octet uint32) leaf { return *(*leaf)(unsafe.Add(nodes, 8*uintptr(start+octet&255))) }
	for i, ip := range l.IP.Words()[:n] {
		found := node(t.trie.top[ip>>24], ip>>16)
		if int64(found) < 0 {
			if found = node(found.first(), ip>>8); int64(found) < 0 {
				found = node(found.first(), ip)
			}
		}
		at := found.first()
		switch {
		case found.mask() == 0:
		case found&sparse != 0:
			toSearch |= 1 << i
		default:
			at += l.Port.Words()[i] >> found.shift() & uint32(found.mask())
		}
		l.slots[i] = slots + uintptr(at)*unsafe.Sizeof(slot{})
	}
	return toSearch
}

// usualPort returns a port from which encode cuts the PSID that this one has, or one below any floor if it has none.
func (s *shape) usualPort(port uint16) uint32 {
	switch {
	case !s.unusual:
		return uint32(port)
	case s.excludes(port):
		return 1<<32 - 1
	}
	return uint32(s.psid(port))
}

// encode is shape.psid and shape.encode, in words of 32 bits. It returns the lanes whose port is not below the floor.
func (l *Lookups) encode(s lanes.Set, ports *lanes.Column) lanes.Set {
	var low lanes.Set
	shapes, spread := &l.shapes.Columns, l.shapes.Mask()
	for v := range s.Vectors() {
		l, k := lanes.Slide(l, v), lanes.Slide(shapes, v&spread)
		ip, port := l.IP.V, lanes.Slide(ports, v).V
		low |= lanes.SetOf(k.floor.V.Greater(port), v)
		psid := lanes.ShiftRight(port, k.psidShift.V).And(k.psidMask.V)
		up := psid.ShiftLeft(k.psidUp.V)
		left := k.rotation.V.And(lanes.Low(5))
		right := lanes.Of(32).Sub(left)
		first := ip.ShiftLeft(left).Or(lanes.ShiftRight(up, right))
		second := up.ShiftLeft(left).Or(lanes.ShiftRight(ip, right))
		isSwapped := k.rotation.V.Greater(lanes.Of(31))
		eaHi, eaLo := lanes.Select(isSwapped, second, first), lanes.Select(isSwapped, first, second)

		iidHi := HighWord(ip, k.ipShift.V).Or(HighWord(psid, k.psidPlace.V)).And(k.iidMask[0].V)
		iidLo := ip.ShiftLeft(k.ipShift.V).Or(psid.ShiftLeft(k.psidPlace.V)).And(k.iidMask[1].V)

		// The slot has each half of its base with the low word first.
		to := &l.To
		to[0].V, to[1].V = to[1].V.Or(eaHi.And(k.eaMask[0].V)), to[0].V.Or(eaLo.And(k.eaMask[1].V))
		to[2].V, to[3].V = to[3].V.Or(eaHi.And(k.eaMask[2].V)).Or(iidHi), to[2].V.Or(eaLo.And(k.eaMask[3].V)).Or(iidLo)
	}
	lanes.Done()
	s &^= low
	return s
}

// HighWord returns the top half of a word that is shifted left into 64 bits.
func HighWord(word, count lanes.Vector) lanes.Vector {
	over := count.Sub(lanes.Of(32))
	return word.ShiftLeft(over).Or(lanes.ShiftRight(word, lanes.Of(0).Sub(over)))
}

// shapeWords are a shape as the lanes take it: a lanes.Row in the table, and its columns in Lookups.
type shapeWords[T any] struct {
	floor, psidShift, psidMask T
	psidUp, rotation           T
	ipShift, psidPlace         T // in the interface ID
	eaMask                     [4]T
	iidMask                    [2]T
	_                          [3]T
}

func (s *shape) words() shapeWords[uint32] {
	shiftOf := func(factor uint64) uint32 { return uint32(bits.TrailingZeros64(factor)) }
	w := shapeWords[uint32]{
		floor: s.floor, psidShift: uint32(s.psidShift), psidMask: uint32(s.psidMask),
		psidUp: shiftOf(s.psidUp), rotation: uint32(s.rotation),
		ipShift: shiftOf(s.ipMul), psidPlace: shiftOf(s.psidMul),
		eaMask: s.eaMask.Words(), iidMask: [2]uint32{uint32(s.iidMask >> 32), uint32(s.iidMask)},
	}
	if s.unusual {
		w.floor, w.psidShift = 0, 0 // see usualPort
	}
	return w
}

// Miss returns why nobody holds the address and port of a lane that Resolve did not find.
func (t *Table) Miss(l *Lookups, i lanes.Lane) Miss {
	switch {
	case l.slots.At(i) == unsafe.Pointer(&t.slots[reservedSlot]):
		return Reserved
	case l.Path.At(i) == 0:
		return NoRule
	case t.shapes[l.shape.At(i)].floor == vacant.floor:
		return NoBinding
	}
	return ExcludedPort
}

// IsShared reports whether the port has a say in who holds the address of a lane that Resolve has answered.
func (t *Table) IsShared(l *Lookups, i lanes.Lane) bool {
	return t.shapes[l.shape.At(i)].psidMask != 0 || t.trie.lookup(l.IP.At(i)).mask() != 0
}

// Resolve6 finds the holder of each lane's IPv6 address, as Find does for one. It returns those who have any.
func (t *Table) Resolve6(s lanes.Set, addresses *lanes.Quad, l *Lookups) (found lanes.Set) {
	rules := lastMatch{table: &t.globals}
	for _, i := range s.List(&l.list) {
		a := AddrAt(addresses, i)
		if !rules.covers(a) && !rules.find(a) {
			l.Path.Put(i, 0)
			s &^= lanes.Only(i)
			continue
		}
		r := &t.rules[rules.index]
		to := r.transit(a)
		l.To.Put(i, to.Hi, to.Lo)
		l.Path.Put(i, r.path)
		l.Rule.Put(i, uint32(rules.index))
	}
	return s
}

// GuessAll sets each lane's IP to what Guess returns for its address, or to any other if that is 0.
func (t *Table) GuessAll(s lanes.Set, addresses *lanes.Quad, l *Lookups) {
	if t.ipShift != none {
		guessByShift(s, addresses, &l.IP, uint32(t.ipShift))
		return
	}
	rules := lastMatch{table: &t.sources}
	for _, i := range s.List(&l.list) {
		ip := uint32(0)
		if a := AddrAt(addresses, i); rules.covers(a) || rules.find(a) {
			r := &t.rules[rules.index]
			ip = r.network | t.shapes[r.shape].decode(a)
		}
		l.IP.Put(i, ip)
	}
}

func guessByShift(s lanes.Set, addresses *lanes.Quad, ips *lanes.Column, shift uint32) {
	count := lanes.Splat(shift)
	for v := range s.Vectors() {
		a := lanes.Slide(addresses, v)
		lanes.Slide(ips, v).V = LowWord(a[2].V, count).Or(lanes.ShiftRight(a[3].V, count))
	}
	lanes.Done()
}

// LowWord returns what the top half of 64 bits leaves in the bottom half, once they are shifted right.
func LowWord(word, count lanes.Vector) lanes.Vector {
	over := count.Sub(lanes.Of(32))
	return lanes.ShiftRight(word, over).Or(word.ShiftLeft(lanes.Of(0).Sub(over)))
}

// A lastMatch spares a search, since such domains have few rules, and the next address most likely has the same.
type lastMatch struct {
	table *prefixTable
	index int32
	cover *cover // nil if its addresses may have a better match
}

func (m *lastMatch) covers(a Addr) bool { return m.cover != nil && m.cover.holds(a) }

func (m *lastMatch) find(a Addr) bool {
	m.cover = nil
	if m.index = m.table.lookup(a); m.index != none {
		m.cover = m.table.innermost(m.index)
	}
	return m.index != none
}

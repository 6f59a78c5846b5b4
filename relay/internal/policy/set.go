package policy

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/rules"
)

// None is the index of the filter of a packet that no filter matches.
const None = -1

// A Set finds the first filter that matches, among those for one side. Each field of a packet leads to a row
// of bits, one for each filter that this field does not rule out; the first bit that all five rows have is
// the answer. So the cost grows by one word for each 64 filters, whatever they are.
type Set struct {
	Prefilter
	addresses [2]addressIndex
	ports     [2][1 << 16]uint16
	protocols [256]uint16
	noPorts   uint16 // the row for a later fragment whose ports are not known

	// ByProtocol has what Match returns for a flow that is no candidate: the first filter that tests nothing but the
	// protocol, or None. It is nil if there is no such filter.
	ByProtocol *[256]int16

	rows    []uint64
	words   int
	filters []int // the index of each bit's
	rowAt   map[string]uint16
}

// An addressIndex leads from an address to a row. IPv4 has a trie for that, of 16, 8 and 8 bits.
type addressIndex struct {
	starts []rules.Addr // of runs of addresses, in order
	rows   []uint16     // for each run
	top    [1 << 16]uint16
	nodes  [][256]uint16
}

const isNode = 1 << 15

func (a *addressIndex) search(address rules.Addr) int {
	at, found := slices.BinarySearchFunc(a.starts, address, compare)
	if !found {
		at--
	}
	return at
}

func (a *addressIndex) row4(ip uint32) uint16 {
	row := a.top[ip>>16]
	for shift := 8; row >= isNode; shift -= 8 {
		row = a.nodes[row-isNode][uint8(ip>>(shift&31))]
	}
	return row
}

// grow returns the trie's entry for the addresses from first on that differ in this many bits.
func (a *addressIndex) grow(first uint32, open int) uint16 {
	run := a.search(rules.Addr{Lo: uint64(first)})
	if run == a.search(rules.Addr{Lo: uint64(first) + 1<<open - 1}) {
		return a.rows[run]
	}
	var node [256]uint16
	for i := range node {
		node[i] = a.grow(first+uint32(i)<<(open-8), open-8)
	}
	a.nodes = append(a.nodes, node)
	return isNode + uint16(len(a.nodes)-1)
}

// newSet returns nil if no filter is for the side. The filters must have at most 4,096 prefixes and ranges in all.
func newSet(all []Filter, side pktio.Port) *Set {
	s := &Set{rowAt: map[string]uint16{}}
	var own []*Filter
	for i := range all {
		if all[i].Side&^side == 0 {
			s.filters = append(s.filters, i)
			own = append(own, &all[i])
		}
	}
	if len(own) == 0 {
		return nil
	}
	s.words = (len(own) + 63) / 64
	s.Prefilter = newPrefilter(own, side)
	for end := range 2 {
		var addresses, ports [][]span
		for _, f := range own {
			addresses = append(addresses, prefixSpans([...][]netip.Prefix{f.Source, f.Destination}[end]))
			ports = append(ports, portSpans([...][][2]uint16{f.SourcePorts, f.DestinationPorts}[end]))
		}
		a := &s.addresses[end]
		a.starts, a.rows = s.runs(addresses)
		for i := range a.top {
			a.top[i] = a.grow(uint32(i)<<16, 16)
		}
		starts, rows := s.runs(ports)
		for port, run := 0, 0; port < 1<<16; port++ {
			if run+1 < len(starts) && starts[run+1].Lo == uint64(port) {
				run++
			}
			s.ports[end][port] = rows[run]
		}
	}
	for proto := range s.protocols {
		s.protocols[proto] = s.row(func(i int) bool { return own[i].takes(uint8(proto)) })
	}
	s.indexProtocols(own)
	// As routers do, give such a fragment the benefit of the doubt. It is of no use without its first.
	s.noPorts = s.row(func(i int) bool { return own[i].anyPort() || own[i].Action == Accept })
	s.rowAt = nil
	return s
}

func (s *Set) indexProtocols(own []*Filter) {
	if !slices.ContainsFunc(own, (*Filter).testsOnlyProtocol) {
		return
	}
	s.ByProtocol = new([256]int16)
	for proto := range s.ByProtocol {
		s.ByProtocol[proto] = None
		at := slices.IndexFunc(own, func(f *Filter) bool { return f.testsOnlyProtocol() && f.takes(uint8(proto)) })
		if at >= 0 {
			s.ByProtocol[proto] = int16(s.filters[at])
		}
	}
}

// row returns the number of the row that has these bits.
func (s *Set) row(has func(bit int) bool) uint16 {
	row := make([]uint64, s.words)
	for i := range s.filters {
		if has(i) {
			row[i/64] |= 1 << (i % 64)
		}
	}
	key, _ := binary.Append(nil, binary.LittleEndian, row)
	if _, known := s.rowAt[string(key)]; !known {
		s.rowAt[string(key)] = uint16(len(s.rowAt))
		s.rows = append(s.rows, row...)
	}
	return s.rowAt[string(key)]
}

// runs cuts all values into runs that each filter takes whole or not at all. A filter with no spans takes all.
func (s *Set) runs(spans [][]span) (starts []rules.Addr, rows []uint16) {
	starts = []rules.Addr{{}}
	for _, one := range slices.Concat(spans...) {
		starts = append(starts, one.first, one.after())
	}
	slices.SortFunc(starts, compare)
	starts = slices.Compact(starts)
	for _, start := range starts {
		rows = append(rows, s.row(func(i int) bool {
			return len(spans[i]) == 0 || slices.ContainsFunc(spans[i], func(one span) bool { return one.holds(start) })
		}))
	}
	return starts, rows
}

func (s *Set) first(a, b, c, d, e uint16) int {
	rows, n := s.rows, s.words
	for w := range n {
		if all := rows[int(a)*n+w] & rows[int(b)*n+w] & rows[int(c)*n+w] & rows[int(d)*n+w] &
			rows[int(e)*n+w]; all != 0 {
			return s.filters[64*w+bits.TrailingZeros64(all)]
		}
	}
	return None
}

// Match returns the index of the first filter that matches, or None.
func (s *Set) Match(f *Flow) int {
	src, dst := &s.addresses[0], &s.addresses[1]
	from := s.ports[0][uint16(f.SrcPort)]
	to := s.ports[1][uint16(f.DstPort)]
	if f.SrcPort == rules.NoPort {
		from, to = s.noPorts, s.noPorts
	}
	if f.Src.Is4() {
		return s.first(src.row4(uint32(f.Src.Lo)), dst.row4(uint32(f.Dst.Lo)), s.protocols[f.Proto], from, to)
	}
	return s.first(src.rows[src.search(f.Src)], dst.rows[dst.search(f.Dst)], s.protocols[f.Proto], from, to)
}

package policy

import (
	"math"
	"net/netip"
	"slices"

	"softwired/pktio"
	"softwired/relay/internal/header"
	"softwired/rules"
)

// A Key is an IPv4 flow as the internet sees it, by these indexes.
type Key [4]uint32

// The fields of a flow.
const (
	Source = iota
	Destination
	Ports // the source's is the top half
	Proto
)

// A Prefilter passes most packets that match no filter. Each filter is entered under the one of its tests that the
// fewest packets are likely to pass. A wrong guess at that costs only time.
type Prefilter []fieldBitmap

// A fieldBitmap has a bit for each hash of some bits of a field. It stays in the first-level cache.
type fieldBitmap struct {
	field int
	mask  uint32
	bits  *[1 << 10]uint64
}

func bitOf(word uint32) uint32 { return word * 0x9e3779b1 >> 16 }

// A test is all the words that a filter takes in the masked bits of a field.
type test struct {
	field int
	mask  uint32
	words []uint32
	share float64 // of all packets
}

func newPrefilter(filters []*Filter, side pktio.Port) (all Prefilter) {
	for _, f := range filters {
		if f.testsOnlyProtocol() {
			continue // see Set.ByProtocol
		}
		best := f.protocolTest()
		for _, t := range []test{
			addressTest(Source, f.Source, side == pktio.Access),
			addressTest(Destination, f.Destination, side == pktio.Internet),
			portTest(16, f.SourcePorts), portTest(0, f.DestinationPorts),
		} {
			if t.share < best.share {
				best = t
			}
		}
		at := slices.IndexFunc(all, func(b fieldBitmap) bool { return b.field == best.field && b.mask == best.mask })
		if at < 0 {
			at = len(all)
			all = append(all, fieldBitmap{best.field, best.mask, new([1 << 10]uint64)})
		}
		for _, word := range best.words {
			all[at].bits[bitOf(word)/64] |= 1 << (bitOf(word) % 64)
		}
	}
	return all
}

// noTest is never the best.
var noTest = test{share: math.Inf(1)}

// crowding is the share of packets that so many words catch by chance.
func crowding(words int) float64 { return float64(words) / (1 << 16) }

func (f *Filter) protocolTest() test {
	usualShares := map[uint32]float64{header.ProtoTCP: 0.5, header.ProtoUDP: 0.5, header.ProtoICMP: 0.01}
	t := test{field: Proto, mask: 0xff}
	for proto := range uint32(256) {
		if f.takes(uint8(proto)) {
			t.words = append(t.words, proto)
			t.share += usualShares[proto]
		}
	}
	return t
}

func portTest(shift int, ranges [][2]uint16) test {
	const named = 0.001 // a port that somebody names is busier than most
	t := test{field: Ports, mask: 0xffff << shift}
	for _, r := range ranges {
		for port := uint32(r[0]); port <= uint32(r[1]) && len(t.words) < 1<<16; port++ {
			t.words = append(t.words, port<<shift)
		}
	}
	t.share = named + 2*crowding(len(t.words))
	if len(ranges) == 0 || t.share > 1 {
		return noTest
	}
	return t
}

// addressTest masks an address to 8, 16, 24 or 32 bits, so that few bitmaps serve all filters.
func addressTest(field int, prefixes []netip.Prefix, isSubscribers bool) test {
	length := 8
	for _, p := range prefixes {
		if p.Addr().Is4() {
			length = max(length, (p.Bits()+7)&^7)
		}
	}
	t := test{field: field, mask: ^uint32(0) << (32 - length)}
	addresses := float64(1 << 32)
	if isSubscribers {
		addresses = 1 << 16
	}
	for _, p := range prefixes {
		if !p.Addr().Is4() {
			continue
		}
		if length-p.Bits() > 12 {
			return noTest
		}
		first := uint32(rules.AddrFrom(p.Masked().Addr()).Lo)
		for i := range uint32(1) << (length - p.Bits()) {
			t.words = append(t.words, first+i<<(32-length))
		}
		t.share += math.Exp2(float64(32-p.Bits())) / addresses
	}
	if len(prefixes) == 0 {
		return noTest
	}
	t.share += crowding(len(t.words))
	return t
}

func (f *Filter) anyPort() bool { return len(f.SourcePorts)+len(f.DestinationPorts) == 0 }

func (f *Filter) testsOnlyProtocol() bool {
	return f.anyPort() && len(f.Source)+len(f.Destination) == 0
}

// takes reports whether f can match a packet of a protocol.
func (f *Filter) takes(proto uint8) bool {
	return (len(f.Protocols) == 0 || slices.Contains(f.Protocols, proto)) && (f.anyPort() || header.HasPorts(proto))
}

// MarkCandidates sets candidates[i] for each key that a filter with addresses or ports may match, and reports whether
// there is any.
func (p Prefilter) MarkCandidates(keys []Key, candidates *[256]bool) (some bool) {
	for _, b := range p {
		field := b.field & 3
		mask := b.mask
		bits := b.bits
		for i := range keys {
			if bit := bitOf(keys[i][field] & mask); bits[bit/64]&(1<<(bit%64)) != 0 {
				candidates[uint8(i)] = true
				some = true
			}
		}
	}
	return some
}

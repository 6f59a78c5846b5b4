package policy

import (
	"net/netip"
	"slices"

	"softwired/relay/internal/header"
)

// A Key is an IPv4 flow as its bytes stand in a packet: the two addresses, the two ports, and the protocol.
type Key [16]byte

// The places in a Key.
const (
	KeyPorts = 8
	KeyProto = 12
)

// A Prefilter passes most packets that match no filter, with no branch and from tables that stay in the first-level
// cache. For each byte of a key it has a bit for each filter, which is set if that filter could have that byte there.
type Prefilter []prefilterBlock

// A prefilterBlock is for 128 filters.
type prefilterBlock [KeyProto + 1][256][2]uint64

func newPrefilter(filters []*Filter) Prefilter {
	s := make(Prefilter, (len(filters)+127)/128)
	for i, f := range filters {
		allow := func(place int, first, last uint64, size int) {
			for n := range size {
				shift := 8 * (size - 1 - n)
				for b := first >> shift; b <= min(last>>shift, first>>shift+255); b++ {
					s[i/128][place+n][uint8(b)][i/64%2] |= 1 << (i % 64)
				}
			}
		}
		for end, prefixes := range [...][]netip.Prefix{f.Source, f.Destination} {
			if len(prefixes) == 0 {
				allow(4*end, 0, 1<<32-1, 4)
			}
			for _, one := range prefixSpans(prefixes) {
				if one.first.Is4() {
					allow(4*end, one.first.Lo, one.last.Lo, 4)
				}
			}
		}
		for end, ranges := range [...][][2]uint16{f.SourcePorts, f.DestinationPorts} {
			if len(ranges) == 0 {
				allow(KeyPorts+2*end, 0, 1<<16-1, 2)
			}
			for _, r := range ranges {
				allow(KeyPorts+2*end, uint64(r[0]), uint64(r[1]), 2)
			}
		}
		for proto := range uint64(256) {
			if f.takes(uint8(proto)) {
				allow(KeyProto, proto, proto, 1)
			}
		}
	}
	return s
}

func (f *Filter) anyPort() bool { return len(f.SourcePorts)+len(f.DestinationPorts) == 0 }

// takes reports whether f can match a packet of a protocol.
func (f *Filter) takes(proto uint8) bool {
	return (len(f.Protocols) == 0 || slices.Contains(f.Protocols, proto)) && (f.anyPort() || header.HasPorts(proto))
}

// MarkCandidates sets candidates[i] for each key that a filter may match, and reports whether there is any.
func (s Prefilter) MarkCandidates(keys []Key, candidates *[256]bool) (some bool) {
	for n := range s {
		some = markCandidates(&s[n], keys, candidates) || some
	}
	return some
}

func markCandidatesPortably(m *prefilterBlock, keys []Key, candidates *[256]bool) (some bool) {
	for i := range keys {
		a, b := ^uint64(0), ^uint64(0)
		for place := range m {
			row := &m[place][keys[i][place]]
			a, b = a&row[0], b&row[1]
		}
		if a|b != 0 {
			candidates[uint8(i)] = true
			some = true
		}
	}
	return some
}

package policy

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"softwired/pktio"
	"softwired/rules"
)

// near returns an address from a small space, so that prefixes often hold it.
func near(random *rand.Rand, v6 bool) netip.Addr {
	b := [16]byte{0x20, byte(random.IntN(2)), byte(random.IntN(3)), byte(random.IntN(256)), 15: byte(random.IntN(2))}
	if v6 {
		return netip.AddrFrom16(b)
	}
	return netip.AddrFrom4([4]byte(b[:]))
}

func some[T any](random *rand.Rand, one func() T) (list []T) {
	for range random.IntN(3) {
		list = append(list, one())
	}
	return list
}

func somePrefixes(random *rand.Rand) []netip.Prefix {
	return some(random, func() netip.Prefix {
		a := near(random, random.IntN(3) == 0)
		return netip.PrefixFrom(a, []int{0, 16, 23, 26, 30, a.BitLen()}[random.IntN(6)]).Masked()
	})
}

func matches(f *Filter, flow *Flow) bool {
	holds := func(list []netip.Prefix, a rules.Addr) bool {
		return list == nil || slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(a.IP()) })
	}
	has := func(list [][2]uint16, port int) bool {
		return list == nil || flow.Proto != 1 &&
			slices.ContainsFunc(list, func(r [2]uint16) bool { return int(r[0]) <= port && port <= int(r[1]) })
	}
	return f.Side != pktio.Access && holds(f.Source, flow.Src) && holds(f.Destination, flow.Dst) &&
		(f.Protocols == nil || slices.Contains(f.Protocols, flow.Proto)) && has(f.SourcePorts, flow.SrcPort) &&
		has(f.DestinationPorts, flow.DstPort)
}

func TestASetEqualsTryingEachInTurn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	answers := map[int]bool{}
	proto := func() uint8 { return []uint8{1, 6, 17}[random.IntN(3)] }
	ports := func() [2]uint16 {
		first := uint16(65535 - random.IntN(400))
		return [2]uint16{first, first + uint16(min(random.IntN(3), int(65535-first)))}
	}
	for range 10 {
		var filters []Filter
		for range 3 + random.IntN(200) {
			filters = append(filters, Filter{
				Side:        pktio.Port(len(filters) % 3),
				Source:      somePrefixes(random),
				Destination: somePrefixes(random),
				Protocols:   some(random, proto),
				SourcePorts: some(random, ports), DestinationPorts: append(some(random, ports), ports()),
			})
		}
		filters = append(filters, Filter{Source: []netip.Prefix{netip.MustParsePrefix("::/0")}, Protocols: []uint8{1}},
			Filter{Protocols: []uint8{proto()}})
		set := newSet(filters, pktio.Internet)
		for range 5000 {
			v6 := random.IntN(3) == 0
			flow := Flow{
				rules.AddrFrom(near(random, v6)),
				rules.AddrFrom(near(random, v6)),
				proto(),
				int(ports()[0]),
				int(ports()[0]),
			}
			want := slices.IndexFunc(filters, func(f Filter) bool { return matches(&f, &flow) })
			ports := uint32(flow.SrcPort<<16 | flow.DstPort)
			key := Key{uint32(flow.Src.Lo), uint32(flow.Dst.Lo), ports, uint32(flow.Proto)}
			got := set.Match(&flow)
			if got != want {
				t.Fatalf("%+v: got %d, want %d", flow, got, want)
			}
			if !v6 && !set.MarkCandidates([]Key{key}, new([256]bool)) && int(set.ByProtocol[flow.Proto]) != want {
				t.Fatalf("%+v is no candidate, and matches %d", flow, want)
			}
			answers[want] = true
		}
	}
	if len(answers) < 40 || slices.Max(slices.Collect(maps.Keys(answers))) < 128 {
		t.Errorf("only %d filters ever matched", len(answers))
	}
}

func TestBlocksEqualTryingEach(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 200 {
		prefixes := slices.DeleteFunc(slices.Concat(somePrefixes(random), somePrefixes(random)),
			func(p netip.Prefix) bool { return p.Bits() == 0 })
		blocks := NewBlocks(prefixes)
		for range 200 {
			a := near(random, random.IntN(2) == 0)
			if want := slices.ContainsFunc(prefixes, func(p netip.Prefix) bool {
				return p.Contains(a)
			}); blocks.Holds(rules.AddrFrom(a)) != want {
				t.Fatalf("%s in %v: want %v", a, prefixes, want)
			}
		}
	}
}

func TestALimitIsForAllWorkersTogether(t *testing.T) {
	for _, workers := range []int{1, 4} {
		p := New([]Filter{{Action: Police, PacketsPerSecond: 50_000}}, DefaultLimits)
		passed := 0
		enforcers := make([]Enforcer, 4)
		for i := range enforcers {
			enforcers[i].Use(p)
		}
		for i := range 1_000_000 {
			if enforcers[i%workers].Passes(0, time.Duration(i)*time.Microsecond) {
				passed++
			}
		}
		if passed < 54_500 || passed > 55_100 { // with the tenth that may come at once
			t.Errorf("%d workers passed %d in a second", workers, passed)
		}
	}
}

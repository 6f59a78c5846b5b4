package meter_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/internal/tools/craft"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

const oneMegabit = `subscriber_rate = "1M"`

func flowOf(r *Rig, subscriber string) traffic.Flow {
	f, _ := traffic.Between(r.Table, netip.MustParseAddrPort(subscriber), netip.MustParseAddrPort("10.2.3.4:443"))
	return f
}

// offer sends some packets every 4 ms for five seconds, to the rigs in turn, and returns how many frames left.
func offer(rigs []*Rig, from pktio.Port, packets func(round int) [][]byte) (left int) {
	for round := range 1250 {
		r := rigs[round%len(rigs)]
		r.Now = time.Duration(round) * 4 * time.Millisecond
		left += len(r.Send(from, packets(round)...))
	}
	return left
}

func repeat(packet []byte, n int) func(int) [][]byte {
	return func(int) [][]byte { return slices.Repeat([][]byte{packet}, n) }
}

func expectRate(t testing.TB, frames, size int, want float64) {
	t.Helper()
	if got := float64(8*frames*size) / 5; got < 0.99*want || got > 1.1*want {
		t.Errorf("%.0f bits a second passed, want %.0f", got, want)
	}
}

func TestEveryModeHoldsEachDirectionToTheRate(t *testing.T) {
	for _, mode := range sample.Modes {
		t.Run(string(mode), func(t *testing.T) {
			Both(t, Example(t, string(mode), oneMegabit), func(r *Rig) {
				f := Flows(r, r.Table, 1, rand.New(rand.NewPCG(1, 1)))[0]
				down := offer([]*Rig{r}, Internet, repeat(f.Down(500).In, 4))
				up := offer([]*Rig{r}, Access, repeat(f.Up(500).In, 4))
				expectRate(r, down, 500, 1e6)
				expectRate(r, up, 500, 1e6)
				passed := uint64(down + up)
				r.ExpectVerdicts(map[string]uint64{"forwarded": passed, "policed": 10000 - passed})
			})
		})
	}
}

func TestTheRateHoldsHoweverTrafficIsSpreadOverWorkers(t *testing.T) {
	for name, turns := range map[string][]int{
		"evenly": {0, 1, 2, 3, 4, 5, 6, 7}, "on one": {3}, "mostly on one": {0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 2},
	} {
		t.Run(name, func(t *testing.T) {
			first := NewRig(t, Example(t, "map-t", `subscriber_rate = "4M"`))
			all := []*Rig{first}
			for range 7 {
				all = append(all, NewRig(t, first.Table))
				all[len(all)-1].Use(first.Setup)
			}
			var rigs []*Rig
			for _, i := range turns {
				rigs = append(rigs, all[i])
			}
			f := flowOf(first, "192.0.2.18:1232")
			expectRate(t, offer(rigs, Internet, repeat(f.Down(1000).In, 20)), 1000, 4e6)
		})
	}
}

func TestTheRateHoldsInFullBurstsAmongManyOthers(t *testing.T) {
	r := NewRig(t, Example(t, "map-t", oneMegabit))
	others := Flows(r, r.Table, 1<<14, rand.New(rand.NewPCG(1, 1)))
	var quiet [][]byte
	for _, f := range others {
		quiet = append(quiet, f.Down(46).In)
	}
	f := flowOf(r, "192.0.2.18:1232")
	left := offer([]*Rig{r}, Internet, func(round int) [][]byte {
		return slices.Concat(quiet[round%64*252:][:252], repeat(f.Down(500).In, 4)(round))
	})
	expectRate(t, left-1250*252, 500, 1e6)
}

func TestWhoKeepsToItsRateLosesNothingBesideAFlood(t *testing.T) {
	Both(t, Example(t, "map-t", oneMegabit), func(r *Rig) {
		victim, neighbour := flowOf(r, "192.0.2.18:1232"), flowOf(r, "192.0.2.18:1236")
		flood := append(slices.Repeat([][]byte{victim.Down(500).In}, 10), neighbour.Down(490).In)
		got := 0
		for range 1000 {
			r.Now += 4 * time.Millisecond
			for _, s := range r.Send(Internet, flood...) {
				if craft.Same(s.Packet(), neighbour.Down(490).Out) {
					got++
				}
			}
		}
		if got != 1000 {
			t.Errorf("the neighbour got %d of 1000", got)
		}
	})
}

func TestAForgedSourceCostsItsHolderNothing(t *testing.T) {
	for _, mode := range []string{"map-t", "map-e"} {
		Both(t, Example(t, mode, oneMegabit), func(r *Rig) {
			f := flowOf(r, "192.0.2.18:1232")
			forger := f
			forger.CE = flowOf(r, "192.0.2.18:1236").CE
			packets := append(slices.Repeat([][]byte{forger.Up(500).In}, 10), f.Up(490).In)
			offer([]*Rig{r}, Access, func(int) [][]byte { return packets })
			r.ExpectVerdicts(map[string]uint64{"forwarded": 1250, "spoofed_source": 12500})
		})
	}
}

func TestEveryKindOfPacketCounts(t *testing.T) {
	down := IP("10.2.3.4", "192.0.2.18")
	quote := IP("192.0.2.18", "10.2.3.4").UDP(1232, 443, Data(444))
	for name, packet := range map[string][]byte{
		"a ping":             down.Pong(1232, Data(472)),
		"an error":           down.ICMP(layers.ICMPv4TypeTimeExceeded, 0, 0, quote),
		"one the loops skip": craft.WithoutChecksum(down.UDP(443, 1232, Data(472))),
	} {
		t.Run(name, func(t *testing.T) {
			r := NewRig(t, Example(t, "map-t", oneMegabit))
			expectRate(t, offer([]*Rig{r}, Internet, repeat(packet, 4)), 500, 1e6)
		})
	}
	t.Run("one that is cut for its tunnel on the general path is charged once", func(t *testing.T) {
		r := NewRig(t, Example(t, "map-e", oneMegabit, "inner_fragmentation = true"))
		expectRate(t, offer([]*Rig{r}, Internet, repeat(down.UDP(443, 1232, Data(1472)), 2))/2, 1500, 1e6)
	})
}

func TestFragmentsPassAsWholeDatagrams(t *testing.T) {
	for _, mode := range []string{"map-t", "siit"} {
		Both(t, Example(t, mode, oneMegabit), func(r *Rig) {
			f := Flows(r, r.Table, 1, rand.New(rand.NewPCG(1, 1)))[0]
			down := craft.IP{Src: f.Remote.Addr(), Dst: f.Subscriber.Addr()}
			whole := down.UDP(53, int(f.Subscriber.Port()), Data(1432))
			datagrams := 0
			for round := range 1250 {
				r.Now += 4 * time.Millisecond
				left := len(r.Send(Internet, craft.Fragments(whole, 480, uint16(round))...))
				datagrams += left / 3
				if left%3 != 0 {
					r.Fatalf("%d of 3 fragments passed", left)
				}
			}
			expectRate(r, datagrams, 1500, 1e6)
		})
	}
}

func TestAHairpinCountsAgainstBothSubscribers(t *testing.T) {
	for _, limited := range []string{"2001:db8:12:3400::/56", "2001:db8:13:3400::/56"} {
		Both(t, Example(t, "map-t"), func(r *Rig) {
			limit(r, map[netip.Prefix]uint64{netip.MustParsePrefix(limited): 1e6})
			f, _ := traffic.Between(r.Table, netip.MustParseAddrPort("192.0.2.18:1232"),
				netip.MustParseAddrPort("192.0.2.19:1232"))
			expectRate(r, offer([]*Rig{r}, Access, repeat(f.Up(500).In, 4)), 500, 1e6)
		})
	}
}

func TestTheAddressesOfOneSubscriberShareItsRate(t *testing.T) {
	d := Example(t, "map-t", oneMegabit).Domains()[0]
	d.Rules[0].EALength = 6
	Both(t, BuildTable(t, []rules.Domain{d}), func(r *Rig) {
		packets := [][]byte{
			IP("10.2.3.4", "192.0.2.16").UDP(1, 2, Data(472)), IP("10.2.3.4", "192.0.2.19").UDP(1, 2, Data(472)),
		}
		expectRate(r, offer([]*Rig{r}, Internet, func(int) [][]byte { return packets }), 500, 1e6)
	})
}

func limit(r *Rig, changes ...map[netip.Prefix]uint64) {
	var rates *relay.SubscriberRates
	for _, change := range changes {
		rates = rates.With(change)
	}
	r.Use(r.Setup.With(relay.NewPolicy(nil, relay.DefaultLimits()).Limiting(rates)))
}

func TestTheLongestLimitTakesThePlaceOfTheDomainsRate(t *testing.T) {
	own, wide := netip.MustParsePrefix("2001:db8:12:3400::/56"), netip.MustParsePrefix("2001:db8:12::/48")
	many := map[netip.Prefix]uint64{}
	for i := range 100_000 {
		many[netip.MustParsePrefix(fmt.Sprintf("3fff:%x:%x::/56", i>>8, i&255))] = 8000
	}
	type rates = map[netip.Prefix]uint64
	for name, c := range map[string]struct {
		changes []rates
		want    float64
	}{
		"higher":               {[]rates{{own: 2e6}}, 2e6},
		"lower, among many":    {[]rates{many, {own: 5e5}}, 5e5},
		"others' alone":        {[]rates{many}, 1e6},
		"within a wider one":   {[]rates{{own: 2e6, wide: 5e5}}, 2e6},
		"undone, to the wider": {[]rates{{own: 2e6, wide: 5e5}, {own: 0}}, 5e5},
		"undone":               {[]rates{{own: 2e6}, {own: 0}}, 1e6},
	} {
		t.Run(name, func(t *testing.T) {
			r := NewRig(t, Example(t, "map-t", oneMegabit))
			limit(r, c.changes...)
			f := flowOf(r, "192.0.2.18:1232")
			expectRate(t, offer([]*Rig{r}, Internet, repeat(f.Down(500).In, 4)), 500, c.want)
		})
	}
}

func TestReportsAddUpToWhatWasDropped(t *testing.T) {
	Both(t, Example(t, "map-t", oneMegabit), func(r *Rig) {
		f := flowOf(r, "192.0.2.18:1232")
		offer([]*Rig{r}, Internet, repeat(f.Down(500).In, 10))
		var packets float64
		for _, report := range r.TakePoliced(nil) {
			packets += float64(report.Packets)
			s := report.Sample
			if s.Dst.IP() != Addr("192.0.2.18") || s.DstPort != 1232 || s.SrcPort != 443 || s.Length != 500 {
				r.Fatalf("%+v", report)
			}
		}
		if dropped := float64(r.Verdicts()["policed"]); math.Abs(packets/dropped-1) > 0.02 {
			r.Errorf("%v were reported, and %v dropped", packets, dropped)
		}
	})
}

func TestMeteringAllocatesNothing(t *testing.T) {
	r := NewRig(t, Example(t, "map-t", oneMegabit))
	census := &relay.PortCensus{}
	census.Reset([]relay.CountedAddresses{{First: 0xc0000212, Last: 0xc0000212, PSIDLength: 8}}, 1)
	r.CountPorts(census)
	f := flowOf(r, "192.0.2.18:1232")
	_, up := f.Fragments(7)
	frames := [][]byte{r.Link(Access).Frame(f.Up(500).In), r.Link(Access).Frame(up[0].In)}
	player := traffic.NewPlayer(frames, r.Setup.LinksOf(Access))
	if n := testing.AllocsPerRun(100, func() { r.Process(player.Next(), r.Now) }); n > 0 {
		t.Errorf("%v allocations a burst", n)
	}
}

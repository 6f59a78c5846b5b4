package relay_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// smallFrames returns the shortest UDP packets of many flows, for each port.
func smallFrames(r *Rig, n int) (frames [Access + 1][][]byte) {
	for _, f := range Flows(r, r.Table, n, rand.New(rand.NewPCG(1, 1))) {
		f.TCP = false
		frames[Internet] = append(frames[Internet], r.Link(Internet).Frame(f.Down(46).In))
		frames[Access] = append(frames[Access], r.Link(Access).Frame(f.Up(46).In))
	}
	return frames
}

// drive runs about n frames through the rig, and returns the time that the engine took for each.
func drive(r *Rig, frames [Access + 1][][]byte, n int) float64 {
	loads := [...]*traffic.Player{
		Internet: traffic.NewPlayer(frames[Internet], r.Setup.LinksOf(Internet)),
		Access:   traffic.NewPlayer(frames[Access], r.Setup.LinksOf(Access)),
	}
	var times []time.Duration
	for ; n > 0; n -= 2 * pktio.MaxBurst {
		var spent time.Duration
		for from := Internet; from <= Access; from++ {
			burst := loads[from].Next()
			start := time.Now()
			r.Process(burst, r.Now)
			spent += time.Since(start)
		}
		times = append(times, spent)
		r.Now += 50 * time.Microsecond
	}
	slices.Sort(times)
	return float64(times[len(times)/2]) / (2 * pktio.MaxBurst) // the median, which a busy machine moves least
}

// against times a rig and a yardstick in turns, and reports both the cost and the ratio.
func against(b *testing.B, r *Rig, frames [Access + 1][][]byte, yardstick *Rig, unit string) {
	const turn = 1 << 17
	usual := smallFrames(yardstick, 1<<12)
	var costs, ratios []float64
	for b.Loop() {
		cost := drive(r, frames, turn)
		costs = append(costs, cost)
		ratios = append(ratios, cost/drive(yardstick, usual, turn))
	}
	slices.Sort(costs)
	slices.Sort(ratios)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(costs[len(costs)/2], "ns/packet")
	b.ReportMetric(ratios[len(ratios)/2], unit)
}

func BenchmarkModes(b *testing.B) {
	names := []string{"isatap", "6to4"}
	for _, mode := range sample.Modes {
		names = append(names, string(mode))
	}
	for _, name := range names {
		b.Run(name, func(b *testing.B) {
			r := NewRig(b, Example(b, name))
			against(b, r, smallFrames(r, 1<<12), NewRig(b, Example(b, "map-t")), "x-map-t")
		})
	}
}

func manyRules(b *testing.B, n int) *Rig {
	d := rules.Domain{Name: "many", Mode: rules.MAPT, DMR: netip.MustParsePrefix("2001:db8:ffff::/64")}
	for i := range n {
		d.Rules = append(d.Rules, rules.Rule{
			IPv4Prefix: netip.MustParsePrefix(fmt.Sprintf("100.%d.%d.0/24", 64+i/256, i%256)),
			IPv6Prefix: netip.MustParsePrefix(fmt.Sprintf("3fff:%x::/40", i)), EALength: 16, PSIDOffset: 6,
		})
	}
	return NewRig(b, BuildTable(b, []rules.Domain{d}))
}

func BenchmarkRules(b *testing.B) {
	for _, n := range []int{1000, 10000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			r := manyRules(b, n)
			against(b, r, smallFrames(r, 1<<14), manyRules(b, 10), "x-10-rules")
		})
	}
}

func BenchmarkPolicy(b *testing.B) {
	for name, turnOn := range map[string]func(*Rig){
		"100-filters": func(r *Rig) { r.Enforce(traffic.Filters(100)) },
		"one-block":   func(r *Rig) { r.Enforce("", netip.MustParsePrefix("3fff:1::/56")) },
		"sampling":    func(r *Rig) { r.Sample(relay.NewSampler(4096, 1, func(*relay.Sample) {}), true) },
	} {
		b.Run(name, func(b *testing.B) {
			r := manyRules(b, 1000)
			turnOn(r)
			against(b, r, smallFrames(r, 1<<12), manyRules(b, 1000), "x-without")
		})
	}
}

// BenchmarkTwoEngines runs two engines on one table, at once and then one alone.
func BenchmarkTwoEngines(b *testing.B) {
	first := manyRules(b, 1000)
	second := NewRig(b, first.Table)
	frames := smallFrames(first, 1<<12)
	second.Use(first.Setup)
	rate := func(rigs ...*Rig) float64 {
		var running sync.WaitGroup
		start := time.Now()
		for _, r := range rigs {
			running.Go(func() { drive(r, frames, 1<<21) })
		}
		running.Wait()
		return float64(len(rigs)) / time.Since(start).Seconds()
	}
	var ratios []float64
	for b.Loop() {
		ratios = append(ratios, rate(first, second)/rate(first))
	}
	slices.Sort(ratios)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ratios[len(ratios)/2], "x-one-engine")
}

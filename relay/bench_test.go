package relay_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"softwired/internal/testkit/craft"
	. "softwired/internal/testkit/rig"
	"softwired/internal/testkit/sample"
	"softwired/pktio"
	"softwired/rules"
)

// A load plays frames in a loop, as a driver would: into the same few buffers.
type load struct {
	frames  [][]byte
	at      int
	buffers [pktio.MaxBurst][2048 + 192]byte
	burst   pktio.Burst
}

func newLoad(frames [][]byte) *load {
	return &load{frames: frames, burst: pktio.Burst{
		Frames: make([]pktio.Frame, pktio.MaxBurst), Extras: make([]pktio.Extra, 0, 1<<14), Arena: make([]byte, 0, 4<<20),
	}}
}

func (l *load) next() *pktio.Burst {
	b := &l.burst
	b.Extras, b.Arena = b.Extras[:0], b.Arena[:0]
	for i := range b.Frames {
		data := l.buffers[i][128:]
		b.Frames[i] = pktio.Frame{Data: unsafe.Pointer(&data[0]), Len: uint16(copy(data, l.frames[l.at]))}
		if l.at++; l.at == len(l.frames) {
			l.at = 0
		}
	}
	return b
}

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
	loads := [...]*load{Internet: newLoad(frames[Internet]), Access: newLoad(frames[Access])}
	var times []time.Duration
	for ; n > 0; n -= 2 * pktio.MaxBurst {
		var spent time.Duration
		for from := Internet; from <= Access; from++ {
			burst, start := loads[from].next(), time.Now()
			r.Process(burst, from, r.Now)
			spent += time.Since(start)
		}
		times, r.Now = append(times, spent), r.Now+50*time.Microsecond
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
		costs, ratios = append(costs, cost), append(ratios, cost/drive(yardstick, usual, turn))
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

// BenchmarkSlowPath makes every tenth frame an awkward one.
func BenchmarkSlowPath(b *testing.B) {
	for name, spoil := range map[string]func(p craft.Packet, i int) []byte{
		"expired": func(p craft.Packet, _ int) []byte { return p.WithTTL(1).Raw(p.Proto, p.Payload) },
		"fragments": func(p craft.Packet, i int) []byte {
			return craft.Fragments(p.Raw(p.Proto, p.Payload), 16, uint16(i/20))[i/10%2]
		},
		"lone-fragments": func(p craft.Packet, i int) []byte {
			return craft.Fragments(p.Raw(p.Proto, p.Payload), 16, uint16(i))[0]
		},
		"spoofed": func(p craft.Packet, _ int) []byte {
			if p.Src.Is4() {
				p.Src = p.Dst
			}
			return p.UDP(int(p.Payload[0])<<8|int(p.Payload[1]^4), 443, nil)
		},
	} {
		b.Run(name, func(b *testing.B) {
			r := manyRules(b, 1000)
			frames := smallFrames(r, 1<<16)
			for from := Internet; from <= Access; from++ {
				for i := 0; i < len(frames[from]); i += 10 {
					p, _ := craft.Read(frames[from][i/20*20+1][14:])
					frames[from][i] = r.Link(from).Frame(spoil(p, i))
				}
			}
			against(b, r, frames, manyRules(b, 1000), "x-clean")
		})
	}
}

// BenchmarkTwoEngines runs two engines on one table, at once and then one alone.
func BenchmarkTwoEngines(b *testing.B) {
	first := manyRules(b, 1000)
	second, frames := NewRig(b, first.Table), smallFrames(first, 1<<12)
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

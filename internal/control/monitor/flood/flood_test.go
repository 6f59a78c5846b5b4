package flood

import (
	"testing"
	"time"

	"softwired/internal/testkit/rig"
	"softwired/relay"
	"softwired/rules"
)

// reports are one second of a subscriber with 1 Mbit/s, who gets so many times that.
func reports(times float64) (all []relay.PolicedReport) {
	for i := range 20 {
		excess := (times - 1) / 20
		r := relay.PolicedReport{Key: 1, Bytes: uint64(excess * 125_000), Duration: time.Duration(excess * 1e9)}
		r.Sample = relay.PolicedSample{Side: rig.Internet, Length: 468}
		r.Sample.Dst = rules.AddrFrom(rig.Addr("192.0.2.18"))
		r.Sample.DstPort = 1232
		r.Sample.Src = rules.Addr{Lo: 0x0a000001 + uint64(i)}
		r.Sample.Proto = 17
		r.Sample.SrcPort = 123
		if i%4 == 0 {
			r.Sample.Proto = 6
			r.Sample.SrcPort = 5000 + i
		}
		all = append(all, r)
	}
	return all
}

func TestAFloodStartsAndEnds(t *testing.T) {
	table := rig.Example(t, "map-t")
	for name, c := range map[string]struct {
		times []float64
		want  string
	}{
		"TCP at its rate is none":    {[]float64{1.3, 1.3, 1.3, 1.3, 1.3}, "....."},
		"nor are short bursts":       {[]float64{10, 10, 1, 10, 10, 1}, "......"},
		"one that pauses goes on":    {[]float64{10, 10, 10, 1, 1, 2.5, 10}, "..FFFFF"},
		"ten calm rounds end it all": {[]float64{10, 10, 10, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1}, "..FFFFFFFFFF."},
	} {
		var w Watch
		got := ""
		for _, times := range c.times {
			w.Add(reports(times))
			round := w.EndRound(time.Second, time.Now(), table, nil)
			got += ".F"[len(round.Floods):][:1]
			for _, f := range round.Started {
				const want = "75% udp of 468 bytes from many addresses port 123, " +
					"25% tcp of 468 bytes from many addresses"
				if MadeOf(&f) != want || f.BitsPerSecond != 1e6 || f.Subscriber.String() != "2001:db8:12:3400::/56" {
					t.Errorf("%s: %+v", MadeOf(&f), f)
				}
			}
		}
		if got != c.want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestAFloodIsJudgedOnTheSumOfThreeRelays(t *testing.T) {
	table := rig.Example(t, "map-t")
	for each, want := range map[float64]int{2: 1, 1.4: 1, 1.1: 0} {
		var w Watch
		var round Round
		for range 6 {
			w.Add(reports(each))
			round = w.EndRound(time.Second, time.Now(), table, Parts{1: round.Parts[1].Add(round.Parts[1])})
		}
		if len(round.Floods) != want || each == 2 && round.Floods[0].Dropped.BitsPerSecond != 3e6 {
			t.Errorf("with %v times the rate at each: %+v", each, round.Floods)
		}
	}
}

//go:build linux

package rig

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// A pair is a figure for the relay and for a yardstick, in each round.
type pair struct{ relay, yardstick, ratios []float64 }

func (p *pair) add(relay, yardstick float64) {
	p.relay = append(p.relay, relay)
	p.yardstick = append(p.yardstick, yardstick)
	p.ratios = append(p.ratios, relay/yardstick)
}

func (p *pair) cells() []string {
	return []string{
		fmt.Sprintf("%.1f", median(p.relay)),
		fmt.Sprintf("%.1f", median(p.yardstick)),
		fmt.Sprintf("%.2f", median(p.ratios)),
	}
}

// both runs a trial on the relay, with metrics scraped every second and its output checked, and then on the wire.
func both[T any](r *rig, w *workload, trial func(f *forwarder, isRelay bool) (T, error)) (relay, wire T, err error) {
	f, err := r.relay(w, w.frames)
	if err != nil {
		return relay, wire, err
	}
	stop := repeatInBackground(time.Second, f.scrape)
	relay, err = trial(f, true)
	err = cmp.Or(err, stop(), w.check(f.generator, false))
	f.kill()
	if err != nil {
		return relay, wire, err
	}
	if f, err = r.wire(w.frames); err != nil {
		return relay, wire, err
	}
	defer f.kill()
	wire, err = trial(f, false)
	return relay, wire, cmp.Or(err, r.ctx.Err())
}

func (r *rig) measureRate(w *workload, out *report) error {
	var rates pair
	for range r.rounds {
		relay, wire, err := both(r, w, func(f *forwarder, _ bool) (float64, error) {
			return f.saturate(r.span).mpps(), nil
		})
		if err != nil {
			return err
		}
		rates.add(relay, wire)
	}
	out.add("Top rate, in Mpps", []string{"workload", "softwired", "wire", "ratio"},
		append([]string{w.name}, rates.cells()...)...)
	out.bars = append(out.bars, bar{w.name, median(rates.relay), median(rates.yardstick)})
	return nil
}

// measureLatency runs both at half the relay's top rate, and then searches for the highest rate
// with no loss (RFC 2544, 26.1).
func (r *rig) measureLatency(w *workload, out *report) error {
	var half float64
	relay, wire, err := both(r, w, func(f *forwarder, isRelay bool) ([]string, error) {
		top := f.saturate(r.span).mpps()
		if isRelay {
			half = top / 2
		}
		paced := f.pace(half, r.span)
		best := 0.0
		low := 0.0
		high := top * 1.05
		for high-low > top/50 {
			if try := f.pace((low+high)/2, r.span); try.lost() == 0 {
				low = (low + high) / 2
				best = max(best, try.mpps())
			} else {
				high = (low + high) / 2
			}
		}
		return []string{
			fmt.Sprintf("%.1f", paced.mpps()),
			micros(paced.percentile(50)),
			micros(paced.percentile(99)),
			micros(paced.percentile(99.9)),
			fmt.Sprintf("%.1f", best),
		}, nil
	})
	for i, cells := range [][]string{relay, wire} {
		out.add("Latency in µs at half the top rate, and the highest rate with no loss",
			[]string{"workload", "forwarder", "at Mpps", "p50", "p99", "p99.9", "no loss, Mpps"},
			append([]string{w.name, names[i]}, cells...)...)
	}
	return err
}

var names = [2]string{"softwired", "wire"}

func micros(d time.Duration) string { return fmt.Sprintf("%.0f", d.Seconds()*1e6) }

// measureStalls counts losses at half the top rate, while the relay reloads over and over.
func (r *rig) measureStalls(w *workload, out *report) error {
	var half, longest float64
	var sums [2]struct{ sent, lost uint64 }
	var reloads, pauses uint64
	for range r.rounds {
		relay, wire, err := both(r, w, func(f *forwarder, isRelay bool) (result, error) {
			if !isRelay {
				return f.pace(half, r.span), nil
			}
			half = f.saturate(r.span/2).mpps() / 2
			before, err := f.status()
			stop := repeatInBackground(20*time.Millisecond, f.reload, f.scrape)
			paced := f.pace(half, r.span)
			after, again := f.status()
			if err = cmp.Or(err, again, stop()); err == nil {
				reloads = reloads + after.Generation - before.Generation
				pauses = pauses + after.Workers[0].Pauses - before.Workers[0].Pauses
				longest = max(longest, after.Workers[0].LongestGapSeconds)
			}
			return paced, err
		})
		if err != nil {
			return err
		}
		for i, paced := range []result{relay, wire} {
			sums[i].sent = sums[i].sent + paced.sent + paced.missed
			sums[i].lost = sums[i].lost + paced.lost()
		}
	}
	out.add("Loss at half the top rate, while the relay reloads",
		[]string{"workload", "reloads", "pauses over 300 µs", "longest, µs", "softwired lost", "wire lost"},
		w.name, fmt.Sprint(reloads), fmt.Sprint(pauses), fmt.Sprintf("%.0f", longest*1e6),
		fmt.Sprintf("%d of %d", sums[0].lost, sums[0].sent), fmt.Sprintf("%d of %d", sums[1].lost, sums[1].sent))
	return nil
}

// measureSlowPath compares good traffic's rate when a tenth is awkward with its rate when none is.
func (r *rig) measureSlowPath(w *workload, out *report) error {
	f, err := r.relay(w, w.frames)
	if err != nil {
		return err
	}
	defer f.kill()
	// Awkward frames may come out too, so the good ones are counted as a share of what the relay took in.
	rate := func(frames [2][][]byte, goodShare float64) float64 {
		for port, s := range f.generator {
			s.frames = frames[port]
			s.next = 0
		}
		spell := f.saturate(r.span / 4)
		spell.received = min(spell.received, uint64(float64(spell.sent)*goodShare))
		return spell.mpps()
	}
	for i := range len(awkwards) + 1 {
		var rates pair
		kinds, name := awkwards, "all of these"
		if i < len(awkwards) {
			kinds = awkwards[i : i+1]
			name = awkwards[i].name
		}
		frames, goodShare := w.mixed(kinds...)
		before, errBefore := f.status()
		for range 3 * r.rounds {
			rates.add(rate(frames, goodShare), rate(w.frames, 1))
		}
		after, errAfter := f.status()
		if err := cmp.Or(errBefore, errAfter); err != nil {
			return err
		}
		shed := float64(after.Dropped["fragment_shed"]-before.Dropped["fragment_shed"]) / float64(3*r.rounds) /
			(r.span / 4).Seconds() / 1e6
		out.add("Good traffic in Mpps, when a tenth of the frames is awkward",
			[]string{"workload", "awkward frames", "with them", "without", "ratio", "fragments shed"},
			slices.Concat([]string{w.name, name}, rates.cells(), []string{fmt.Sprintf("%.1f", shed)})...)
	}
	return w.check(f.generator, true)
}

//go:build linux

package rig

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"softwired/bench/internal/load"
	"softwired/bench/internal/timing"
)

// A pair is a figure for the relay and for a yardstick, in each round.
type pair struct{ relay, yardstick, ratios []float64 }

func (p *pair) add(relay, yardstick float64) {
	p.relay = append(p.relay, relay)
	p.yardstick = append(p.yardstick, yardstick)
	p.ratios = append(p.ratios, relay/yardstick)
}

func (p *pair) cells() []string {
	return []string{
		fmt.Sprintf("%.1f", timing.Median(p.relay)),
		fmt.Sprintf("%.1f", timing.Median(p.yardstick)),
		fmt.Sprintf("%.2f", timing.Median(p.ratios)),
	}
}

// both runs a trial on the relay, with metrics scraped every second and its output checked, and then on the wire.
func both[T any](r *rig, w *workload, trial func(f *forwarder, isRelay bool) (T, error)) (relay, wire T, err error) {
	f, err := r.relay(w)
	if err != nil {
		return relay, wire, err
	}
	stop := repeatInBackground(time.Second, f.scrape)
	relay, err = trial(f, true)
	err = errors.Join(err, stop(), f.err)
	f.kill()
	if err != nil {
		return relay, wire, err
	}
	if f, err = r.wire(w); err != nil {
		return relay, wire, err
	}
	defer f.kill()
	wire, err = trial(f, false)
	return relay, wire, cmp.Or(r.ctx.Err(), err)
}

func (r *rig) measureRate(w *workload, out *report) error {
	var rates pair
	for range r.rounds {
		relay, wire, err := both(r, w, func(f *forwarder, _ bool) (float64, error) {
			return f.saturate(r.span).Mpps(), nil
		})
		if err != nil {
			return err
		}
		rates.add(relay, wire)
	}
	out.add("Top rate, in Mpps", []string{"workload", "softwired", "wire", "ratio"},
		append([]string{w.name}, rates.cells()...)...)
	out.bars = append(out.bars, bar{w.name, timing.Median(rates.relay), timing.Median(rates.yardstick)})
	return nil
}

// measureLatency runs both at half the relay's top rate, and then searches for the highest rate
// with no loss (RFC 2544, 26.1).
func (r *rig) measureLatency(w *workload, out *report) error {
	var half float64
	relay, wire, err := both(r, w, func(f *forwarder, isRelay bool) ([]string, error) {
		top := f.saturate(r.span).Mpps()
		if isRelay {
			half = top / 2
		}
		tagged := f.tester.Prepare(w.flows, []int{64})
		paced := f.run(r.ctx, load.Trial{Traffic: tagged, Rate: half * 1e6, Duration: r.span, Timed: true})
		best := 0.0
		low := 0.0
		high := top * 1.05
		for high-low > top/50 {
			if try := f.pace((low+high)/2, r.span); try.Lost() == 0 {
				low = (low + high) / 2
				best = max(best, try.Mpps())
			} else {
				high = (low + high) / 2
			}
		}
		return []string{
			fmt.Sprintf("%.1f", paced.Mpps()),
			micros(percentile(paced.Latencies, 50)),
			micros(percentile(paced.Latencies, 99)),
			micros(percentile(paced.Latencies, 99.9)),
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

// percentile takes a sorted list.
func percentile(times []time.Duration, p float64) time.Duration {
	if len(times) == 0 {
		return 0
	}
	return times[int(p/100*float64(len(times)-1))]
}

func micros(d time.Duration) string { return fmt.Sprintf("%.0f", d.Seconds()*1e6) }

// measureStalls counts losses at half the top rate, while the relay reloads over and over.
func (r *rig) measureStalls(w *workload, out *report) error {
	var half, longest float64
	var sums [2]struct{ sent, lost uint64 }
	var reloads, pauses uint64
	for range r.rounds {
		relay, wire, err := both(r, w, func(f *forwarder, isRelay bool) (load.Result, error) {
			if !isRelay {
				return f.pace(half, r.span), nil
			}
			half = f.saturate(r.span/2).Mpps() / 2
			before, err := f.status()
			stop := repeatInBackground(20*time.Millisecond, f.reload, f.scrape)
			paced := f.pace(half, r.span)
			after, again := f.status()
			if err = errors.Join(err, again, stop()); err == nil {
				reloads = reloads + after.Generation - before.Generation
				pauses = pauses + after.Workers[0].Pauses - before.Workers[0].Pauses
				longest = max(longest, after.Workers[0].LongestGapSeconds)
			}
			return paced, err
		})
		if err != nil {
			return err
		}
		for i, paced := range []load.Result{relay, wire} {
			sums[i].sent += paced.Offered
			sums[i].lost += paced.Lost()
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
	f, err := r.relay(w)
	if err != nil {
		return err
	}
	defer f.kill()
	// Awkward frames may come out too, so the good ones are counted as a share of what the relay took in.
	rate := func(frames [2][][]byte, goodShare float64) float64 {
		f.traffic = f.tester.Replay(frames)
		spell := f.saturate(r.span / 4)
		spell.Received = min(spell.Received, uint64(float64(spell.Taken)*goodShare))
		return spell.Mpps()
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
	return f.err
}

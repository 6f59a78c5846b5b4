//go:build linux

package rig

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"softwired/bench/internal/timing"
	"softwired/internal/tools/traffic"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/relay"
)

// replayQueues are one worker's two devices, which always have a full burst, and room for all that is sent.
// They need no generator, so every core can have a worker.
type replayQueues struct {
	frames  [2][][]byte
	players [2]*traffic.Player
}

// Attach makes the buffers on the worker's own thread, and so on its NUMA node.
func (q *replayQueues) Attach() error {
	for device, frames := range q.frames {
		q.players[device] = traffic.NewPlayer(frames, pktio.OnLink(1+device))
	}
	return nil
}

func (*replayQueues) Detach()               {}
func (*replayQueues) Devices() int          { return 2 }
func (*replayQueues) Send(*pktio.Burst) int { return 0 }

func (q *replayQueues) Receive(device int, b *pktio.Burst) {
	b.Reset()
	next := q.players[device].Next()
	b.Frames = next.Frames
	b.Links = next.Links
}

// workerCounts returns 1, 2, 4 and so on, and last the number of cores.
func workerCounts(cores int) (counts []int) {
	for n := 1; n < cores; n *= 2 {
		counts = append(counts, n)
	}
	return append(counts, cores)
}

// measureScaling runs the relay's own poll loop on more and more cores, in turns with one core.
func (r *rig) measureScaling(w *workload, out *report) error {
	// Workers never yield, so each needs a processor of Go's, and this goroutine one more.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(len(r.cores) + 1))
	for _, n := range workerCounts(len(r.cores))[1:] {
		var rates pair
		for range r.rounds {
			many, errMany := r.replayOn(r.cores[:n], w)
			one, errOne := r.replayOn(r.cores[:1], w)
			if err := cmp.Or(r.ctx.Err(), errMany, errOne); err != nil {
				return err
			}
			rates.add(many, one)
		}
		heads := []string{"workload", "workers", "all of them", "one alone", "ratio", "share of linear growth"}
		cells := append([]string{w.name, fmt.Sprint(n)}, rates.cells()...)
		cells = append(cells, fmt.Sprintf("%.2f", timing.Median(rates.ratios)/float64(n)))
		out.add("Workers on frames that are replayed in memory, in Mpps", heads, cells...)
	}
	return nil
}

// replayOn returns the Mpps of one worker on each of these cores, all together. They share one table.
func (r *rig) replayOn(cores []int, w *workload) (mpps float64, err error) {
	links := []relay.Link{w.config.Links[0].Link, w.config.Links[1].Link}
	var setup atomic.Pointer[relay.Setup]
	setup.Store(relay.NewSetup(w.config.Table, links, nil))
	runtime.GC() // frees the last run's workers
	var workers []*lcore.Worker
	defer func() {
		for _, worker := range workers {
			err = errors.Join(err, worker.Stop())
		}
	}()
	for _, core := range cores {
		worker, err := lcore.Start(lcore.Options{Core: core, Queues: &replayQueues{frames: w.frames}, Setup: &setup})
		if err != nil {
			return 0, err
		}
		workers = append(workers, worker)
	}
	time.Sleep(r.span / 5) // warms the caches
	before, errBefore := readProgress(workers)
	time.Sleep(r.span)
	after, errAfter := readProgress(workers)
	if err := cmp.Or(errBefore, errAfter); err != nil {
		return 0, err
	}
	for i := range workers {
		mpps += float64(after[i].forwarded-before[i].forwarded) / (after[i].at - before[i].at).Seconds() / 1e6
	}
	return mpps, nil
}

// A progress is how many frames a worker had forwarded at some time.
type progress struct {
	forwarded uint64
	at        time.Duration
}

func readProgress(workers []*lcore.Worker) (all []progress, err error) {
	for _, worker := range workers {
		var c relay.Counters
		var at time.Duration
		err := worker.Do(func(e *relay.Engine) {
			e.Read(&c)
			at = lcore.Now()
		})
		if err != nil {
			return nil, err
		}
		if c.Forwarded != c.Received {
			return nil, fmt.Errorf("a worker forwarded only %d of %d frames", c.Forwarded, c.Received)
		}
		all = append(all, progress{c.Forwarded, at})
	}
	return all, nil
}

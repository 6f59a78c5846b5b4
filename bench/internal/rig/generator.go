//go:build linux

package rig

import (
	"slices"
	"time"

	"softwired/bench/internal/memif"
	"softwired/lcore"
)

const (
	batch       = 64
	sampleEvery = 4999
	maxSamples  = 2000
	// lag is how far behind its schedule the generator may fall. Time beyond that, when it was not
	// running, is skipped: to catch up would send a burst that no link could have carried.
	lag = 50 * time.Microsecond
)

// A stream is one direction: frames go into one link, and should come out of the other.
type stream struct {
	from, to *memif.Link
	frames   [][]byte
	next     int
	counts

	samples   [][]byte
	sampledAt uint64
	inFlight  []sentBatch // of batches on their way, oldest first
}

type counts struct{ sent, missed, received uint64 }

type sentBatch struct {
	last uint64
	at   time.Duration
}

// offer sends up to n frames, and returns how many the ring had room for.
func (s *stream) offer(n int) int {
	n = s.from.Reserve(n)
	if n == 0 {
		return 0
	}
	for range n {
		s.from.Put(s.frames[s.next])
		s.next++
		if s.next == len(s.frames) {
			s.next = 0
		}
	}
	s.from.Flush()
	s.sent += uint64(n)
	return n
}

// collect counts what came out. It reads only a sample, so that the forwarder stays the bottleneck.
func (s *stream) collect() {
	n := s.to.Arrived()
	if n == 0 {
		return
	}
	s.received += uint64(n)
	if s.received-s.sampledAt >= sampleEvery && len(s.samples) < maxSamples {
		s.samples = append(s.samples, slices.Clone(s.to.Frame(0)))
		s.sampledAt = s.received
	}
	s.to.Release(n)
}

// A generator drives both directions.
type generator [2]*stream

// A result is what one spell of traffic came to, both directions together.
type result struct {
	counts
	elapsed   time.Duration
	latencies []time.Duration // sorted
}

func (r result) mpps() float64 { return float64(r.received) / r.elapsed.Seconds() / 1e6 }
func (r result) lost() uint64  { return r.missed + r.sent - min(r.received, r.sent) }

func (r result) percentile(p float64) time.Duration {
	if len(r.latencies) == 0 {
		return 0
	}
	return r.latencies[int(p/100*float64(len(r.latencies)-1))]
}

// finish waits for the frames that are on their way, and starts the counts afresh.
func (g generator) finish(start time.Duration) (r result) {
	r.elapsed = lcore.Now() - start
	for quiet := lcore.Now(); lcore.Now()-quiet < 30*time.Millisecond; {
		for _, s := range g {
			before := s.received
			s.collect()
			if s.received != before {
				quiet = lcore.Now()
			}
		}
	}
	for _, s := range g {
		r.sent += s.sent
		r.missed += s.missed
		r.received += s.received
		s.counts = counts{}
		s.sampledAt = 0
		s.inFlight = nil
	}
	return r
}

// saturate keeps the forwarder busy, with no more waiting than stays in its caches.
func (g generator) saturate(span time.Duration) result {
	const waiting = 768
	start := lcore.Now()
	for lcore.Now()-start < span {
		for range 64 {
			for _, s := range g {
				if s.from.Room() >= memif.RingSize-waiting {
					s.offer(batch)
				}
				s.collect()
			}
		}
	}
	return g.finish(start)
}

// pace sends at a fixed rate, as a link does: what finds the ring full is missed. Frames keep their
// order, so a batch's latency ends when as many have come out as had gone in.
func (g generator) pace(mpps float64, span time.Duration) result {
	gap := time.Duration(float64(len(g)) * batch / 2 * 1e3 / mpps)
	latencies := make([]time.Duration, 0, 2*span/gap+64)
	start := lcore.Now()
	for due, now := start, start; now-start < span; now = lcore.Now() {
		for _, s := range g {
			if now >= due {
				s.missed += uint64(batch/2 - s.offer(batch/2))
				s.inFlight = append(s.inFlight, sentBatch{s.sent, now})
			}
			for s.collect(); len(s.inFlight) > 0 && s.inFlight[0].last <= s.received; s.inFlight = s.inFlight[1:] {
				latencies = append(latencies, lcore.Now()-s.inFlight[0].at)
			}
		}
		if now >= due {
			due = max(due+gap, now-lag)
		}
	}
	r := g.finish(start)
	slices.Sort(latencies)
	r.latencies = latencies
	return r
}

//go:build linux

package load

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"softwired/bench/internal/datagram"
	"softwired/internal/sys/timeslice"
	"softwired/lcore"
	"softwired/pktio"
)

const (
	maxBatch = 64
	// maxLag is how far behind its schedule a worker may fall. What was due before that is never sent:
	// to catch up would be a burst, and the relay would be blamed for losing it.
	maxLag = 200 * time.Microsecond
	// A trial is over when nothing has come back for quietFor, or at the latest after maxDrain.
	quietFor, maxDrain = 100 * time.Millisecond, 5 * time.Second

	maxSamples   = 256     // frames that each worker keeps, to be checked whole
	maxLatencies = 1 << 18 // that each worker keeps
	// maxOthers bounds the frames of a burst that are copied for a closer look. A relay may answer every frame
	// with an error, and the tester must still keep its pace.
	maxOthers = 2
)

// A Trial is one spell of traffic.
type Trial struct {
	Traffic  *Traffic
	To       pktio.Port // the side of the relay that it is sent to, or both
	Rate     float64    // frames a second, of both directions together; 0: as fast as can be
	Duration time.Duration
	Residual time.Duration // the least that it waits for frames after that
	Timed    bool          // measure latency
	Naps     bool          // each worker sleeps for a millisecond between batches, which leaves its core to others

	// Check, if it is set, takes the place of the tags: every frame that comes counts, and it judges a sample of them.
	Check func(cameAt pktio.Port, frame []byte) error
}

// A Result is what came of a trial.
type Result struct {
	Offered, Received uint64
	Taken             uint64 // those of the offered that the ports had room for
	Duration          time.Duration
	Missed            uint64          // the most frames that came back and found no room in the tester
	Latencies         []time.Duration // sorted
}

// Mpps returns the rate at which frames came back.
func (r Result) Mpps() float64 { return float64(r.Received) / r.Duration.Seconds() / 1e6 }

// Lost returns how many of the offered frames did not.
func (r Result) Lost() uint64 { return r.Offered - min(r.Received, r.Offered) }

// LineRate returns the frames a second that fill the fullest cable, or 0 if the ports have no line rate
// (RFC 8219, appendix A).
func (t *Tester) LineRate(traffic *Traffic, to pktio.Port) float64 {
	const checksumAndGap = 4 + 20
	var sent, returned [2]float64 // bytes on each device, for one frame in each direction
	directions := 0.0
	for i, side := range sides {
		if to&side != 0 {
			directions++
			sent[t.ports.DeviceOf(side)] += traffic.sentLen[i] + checksumAndGap
			returned[t.ports.DeviceOf(opposite(side))] += traffic.returnedLen[i] + checksumAndGap
		}
	}
	rate := math.Inf(1)
	for i, device := range t.ports.Devices {
		rate = min(rate, directions*float64(device.Mbps)*1e6/8/max(sent[i], returned[i]))
	}
	return rate
}

// Run runs a trial. It fails if the relay sends a wrong frame.
func (t *Tester) Run(ctx context.Context, trial Trial) (Result, error) {
	var runs []*run
	var stop atomic.Bool
	defer context.AfterFunc(ctx, func() { stop.Store(true) })()
	for i, w := range t.workers {
		runs = append(runs, w.prepare(&trial, i, &stop))
	}
	runtime.GC()
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would stop the workers

	missed := t.ports.Missed()
	var running sync.WaitGroup
	for _, r := range runs {
		running.Add(1)
		r.jobs <- func() {
			defer running.Done()
			r.loop()
		}
	}
	running.Wait()

	result := Result{Duration: trial.Duration, Missed: max(t.ports.Missed(), missed) - missed}
	for _, r := range runs {
		result.Offered += r.offered
		result.Taken += r.taken
		result.Received += r.received
		result.Latencies = append(result.Latencies, r.latencies...)
		if err := r.checkSamples(); err != nil {
			return result, fmt.Errorf("the relay sent a wrong frame: %w", err)
		}
	}
	slices.Sort(result.Latencies)
	return result, ctx.Err()
}

// A run is one worker's part in a trial.
type run struct {
	*worker
	*Trial
	stop    *atomic.Bool
	senders []sender
	out     pktio.Burst

	offered, taken, received uint64
	samples                  []otherFrame
	sampleAt                 uint64
	latencies                []time.Duration
	timeEvery, untilTime     int
	_                        [64]byte // the next run is another core's
}

// A sender paces one stream.
type sender struct {
	*stream
	next     int
	perNanos float64 // frames
	done     float64 // frames that were sent, or whose time has passed
}

func (w *worker) prepare(trial *Trial, index int, stop *atomic.Bool) *run {
	r := &run{worker: w, Trial: trial, stop: stop}
	for i, side := range sides {
		if trial.To&side != 0 {
			r.senders = append(r.senders, sender{stream: &trial.Traffic.streams[index][i]})
		}
	}
	workers := float64(len(w.tester.workers))
	for i := range r.senders {
		r.senders[i].perNanos = trial.Rate / 1e9 / workers / float64(len(r.senders))
		// Each starts a part of one gap later than the last, so that their frames interleave.
		r.senders[i].done = (float64(index) + float64(i)/float64(len(r.senders))) / workers
	}
	if trial.Timed {
		r.latencies = make([]time.Duration, 0, maxLatencies)
		r.timeEvery = 1 + int(trial.Rate*trial.Duration.Seconds())/maxLatencies
	}
	return r
}

func (r *run) loop() {
	start := lcore.Now()
	now := start
	for now-start < r.Duration && !r.stop.Load() {
		timeslice.Renew()
		for i := range r.senders {
			r.offer(&r.senders[i], now-start)
		}
		r.collect()
		if r.Naps {
			time.Sleep(time.Millisecond)
		}
		now = lcore.Now()
	}
	quietFrom := now + max(r.Residual-quietFor, 0)
	for lcore.Now()-quietFrom < quietFor && lcore.Now()-now < maxDrain {
		timeslice.Renew()
		if r.collect() {
			quietFrom = max(quietFrom, lcore.Now())
		}
	}
}

// due returns how many frames to send now.
func (s *sender) due(elapsed time.Duration) int {
	if s.perNanos == 0 {
		return maxBatch
	}
	wanted := s.perNanos * float64(elapsed)
	s.done = max(s.done, wanted-max(s.perNanos*float64(maxLag), 2))
	n := max(min(int(wanted-s.done), maxBatch), 0)
	s.done += float64(n)
	return n
}

func (r *run) offer(s *sender, elapsed time.Duration) {
	n := s.due(elapsed)
	if n == 0 {
		return
	}
	r.out.Arena = s.arena
	r.out.Extras = s.extras[s.next : s.next+n]
	if r.Timed {
		now := lcore.Now()
		for _, x := range r.out.Extras {
			writeTime(s.arena[x.Offset+uint32(x.Len)-tagLen:], now)
		}
	}
	sent := n - r.queues.Send(&r.out)
	s.next = (s.next + sent) % (len(s.extras) - maxBatch)
	r.taken += uint64(sent)
	if r.tester.ports.PushesBack {
		sent = n
	}
	r.offered += uint64(sent)
}

// collect counts what has come back, and reports whether anything had.
func (r *run) collect() bool {
	before := r.received
	for device := range r.tester.ports.Devices {
		r.queues.Receive(device, &r.burst)
		if len(r.burst.Frames) == 0 {
			continue
		}
		r.count(device)
		r.queues.Send(&r.burst)
		r.answerOthers()
	}
	return r.received != before
}

func (r *run) count(device int) {
	var now time.Duration
	if r.Timed {
		now = lcore.Now()
	}
	if r.Check != nil && !r.Timed { // to read each frame would make the tester the bottleneck
		r.received += uint64(len(r.burst.Frames))
		r.sample(device, r.burst.Frames[0].Bytes())
		return
	}
	for i := range r.burst.Frames {
		frame := r.burst.Frames[i].Bytes()
		if r.Check == nil && !r.isOurs(frame, device) {
			if len(r.others) < maxOthers {
				r.setAside(device, frame)
			}
			continue
		}
		r.received++
		r.sample(device, frame)
		if r.Timed {
			r.time(frame, now)
		}
	}
}

// sample keeps frames that grow further apart, so that they cover a long trial too.
func (r *run) sample(device int, frame []byte) {
	if r.received > r.sampleAt && len(r.samples) < maxSamples {
		r.samples = append(r.samples, otherFrame{device, slices.Clone(frame)})
		r.sampleAt = r.received + r.received/10
	}
}

// isOurs reports whether a frame has a tag, and has come on the device and with the length that the tag names.
func (r *run) isOurs(frame []byte, device int) bool {
	const optionalHeader = 8 // a relay may add an encapsulation limit or a fragment header
	if len(frame) < tagLen {
		return false
	}
	tag := (*[tagLen]byte)(frame[len(frame)-tagLen:])
	side := pktio.Port(tag[tagSide])
	extra := len(frame) - int(be.Uint16(tag[tagLength:]))
	isTag := tag[tagMagic] == magic && (side == pktio.Internet || side == pktio.Access)
	return isTag && extra&^optionalHeader == 0 && r.tester.ports.DeviceOf(opposite(side)) == device
}

func (r *run) time(frame []byte, now time.Duration) {
	r.untilTime--
	if r.untilTime <= 0 && len(r.latencies) < maxLatencies {
		r.untilTime = r.timeEvery
		r.latencies = append(r.latencies, age(frame[len(frame)-tagLen:], now))
	}
}

func (r *run) checkSamples() error {
	for _, sample := range r.samples {
		frame := sample.frame
		if r.Check != nil {
			if err := r.Check(sides[sample.device], frame); err != nil {
				return err
			}
			continue
		}
		tag := frame[len(frame)-tagLen:]
		side := pktio.Port(tag[tagSide])
		flow := int(be.Uint32(tag[tagFlow:])) % len(r.Traffic.flows)
		want := datagram.Of(r.Traffic.exchange(flow, side, int(be.Uint16(tag[tagLength:]))).Out)
		got, err := datagram.Gather([][]byte{packetIn(frame)})
		if err != nil {
			return err
		}
		if err := got[0].Compare(&want, tagLen-tagTime); err != nil {
			return err
		}
		if !r.tester.router(opposite(side)).owns(frame) {
			return fmt.Errorf("%s has another MAC or VLAN than the %s side's gateway", &want, opposite(side))
		}
	}
	return nil
}

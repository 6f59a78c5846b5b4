// Package lcore is the poll loop: a thread pinned to one core receives a burst, has the relay
// decide it, and sends it. The loop takes no lock and makes no system call while there is traffic.
package lcore

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/sys/timeslice"
	"softwired/pktio"
	"softwired/relay"
)

const (
	tickEvery = time.Millisecond
	// sleepAfter is how long a worker that may sleep keeps polling after its last frame.
	sleepAfter = 200 * time.Microsecond
	// overloadedAfter is how long every round may have a full burst before that is more than a rush.
	overloadedAfter = 10 * time.Millisecond
	// stuckAfter is how long a worker may take to answer before it counts as stuck.
	stuckAfter = 2 * time.Second
)

// longPause is about as long as a receive ring lasts at the top rate.
const longPause = 300 * time.Microsecond

// Preempted reports whether Go interrupts the workers of this build every 10 ms.
const Preempted = timeslice.Preempted

var epoch = time.Now()

// Now returns the time on the clock that workers give their engines.
func Now() time.Duration { return time.Since(epoch) }

// Options say what a worker serves.
type Options struct {
	Core      int
	Queues    pktio.Queues
	Setup     *atomic.Pointer[relay.Setup] // read before each round of bursts
	IdleSleep time.Duration                // 0: never sleep

	// Inject, if set, makes this the worker that asks for the gateways' MACs. It is called every
	// millisecond, and may Inject packets into the burst.
	Inject func(*relay.Engine, *pktio.Burst)

	// Ready, if set, holds back the first poll until it is closed. So no worker hands frames to one that is not
	// there yet.
	Ready <-chan struct{}
}

// Stats are what a worker has done since it started.
type Stats struct {
	relay.Counters
	HandedOff  uint64        // frames that it passed to other workers, which count them as received
	Busy       time.Duration // spent on rounds that had frames
	LongestGap time.Duration // between two polls of a device, sleep aside
	Pauses     uint64        // gaps longer than longPause
	Overloaded time.Duration // for which frames came faster than it took them
}

// A Worker is one running loop.
type Worker struct {
	options Options
	rings   pktio.Rings // nil if the queues have none
	request atomic.Pointer[func()]
	asking  sync.Mutex

	// Only the loop touches these.
	_                            [64]byte
	engine                       *relay.Engine
	burst                        pktio.Burst
	busy, longestGap, overloaded time.Duration
	pauses, handedOff            uint64
	stopped                      bool
	_                            [64]byte
}

// Start starts a worker on its core.
func Start(o Options) (*Worker, error) {
	w := &Worker{options: o}
	w.rings, _ = o.Queues.(pktio.Rings)
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the pinned thread must end with the loop
		err := pin(o.Core)
		if err == nil {
			err = o.Queues.Attach()
		}
		if err != nil {
			started <- err
			return
		}
		// Made here so that their memory is on this core's NUMA node, and large enough not to grow.
		w.engine = relay.New(o.Setup.Load(), rand.Uint64())
		w.burst = pktio.Burst{Extras: make([]pktio.Extra, 0, 1<<14), Arena: make([]byte, 0, 16<<20)}
		started <- nil
		if o.Ready != nil {
			<-o.Ready
		}
		w.loop()
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return w, nil
}

func (w *Worker) loop() {
	devices := w.options.Queues.Devices()
	now := Now()
	ticked := now
	active := now
	caughtUp := now
	for !w.stopped {
		w.engine.Use(w.options.Setup.Load())
		longest := 0
		for device := range devices {
			longest = max(longest, w.poll(device, now))
		}
		if longest < pktio.MaxBurst {
			caughtUp = now
		}
		overloaded := now-caughtUp > overloadedAfter
		if overloaded {
			w.engine.Overloaded(now)
		}
		if now-ticked >= tickEvery {
			ticked = now
			w.tick(now)
		}
		if request := w.request.Load(); request != nil && w.request.CompareAndSwap(request, nil) {
			(*request)()
		}

		before := now
		now = Now()
		w.longestGap = max(w.longestGap, now-before)
		if now-before > longPause {
			w.pauses++
		}
		if overloaded {
			w.overloaded += now - before
		}
		if longest > 0 {
			w.busy = w.busy + now - before
			active = now
		} else if w.options.IdleSleep > 0 && now-active > sleepAfter {
			w.idle()
			now = Now()
		}
	}
}

// poll takes a burst from a device, and one of the frames that other workers got from it.
// It returns the length of the longer.
func (w *Worker) poll(device int, now time.Duration) int {
	b := &w.burst
	w.options.Queues.Receive(device, b)
	received := w.process(device, now)
	if b.Workers == 0 {
		return received
	}
	w.rings.TakeOver(device, b)
	return max(received, w.process(device, now))
}

// process decides and sends the burst in hand, and returns its length.
func (w *Worker) process(device int, now time.Duration) int {
	b := &w.burst
	if len(b.Frames) == 0 {
		return 0
	}
	w.engine.Process(b, now)
	if b.HandOffs > 0 {
		lost := w.rings.HandOff(device, b)
		w.engine.NotHandedOff(lost)
		w.handedOff += uint64(b.HandOffs - lost)
	}
	n := len(b.Frames)
	w.send()
	return n
}

func (w *Worker) idle() {
	if w.rings != nil {
		w.rings.Sleep(w.options.IdleSleep)
	} else {
		sleep(w.options.IdleSleep)
	}
}

func (w *Worker) send() {
	if lost := w.options.Queues.Send(&w.burst); lost > 0 {
		w.engine.Unsent(lost)
	}
}

func (w *Worker) tick(now time.Duration) {
	timeslice.Renew()
	inject := w.options.Inject
	w.burst.Reset()
	w.engine.Tick(&w.burst, now, inject != nil)
	if inject != nil {
		inject(w.engine, &w.burst)
	}
	if len(w.burst.Extras) > 0 {
		w.send()
	}
}

// Do has the worker call f between two bursts, and waits for that. f must be brief and not block.
// If the worker is stuck, Do returns an error, and f is never called.
func (w *Worker) Do(f func(*relay.Engine)) error {
	w.asking.Lock()
	defer w.asking.Unlock()
	// The caller polls, since waking it would cost the worker a system call.
	var done atomic.Bool
	request := func() {
		f(w.engine)
		done.Store(true)
	}
	w.request.Store(&request)
	start := Now()
	for !done.Load() {
		switch waited := Now() - start; {
		case waited > stuckAfter && w.request.CompareAndSwap(&request, nil):
			return fmt.Errorf("the worker on lcore %d has not polled for %v", w.options.Core, stuckAfter)
		case waited > 5*time.Millisecond:
			time.Sleep(time.Millisecond)
		case waited > 50*time.Microsecond:
			sleep(50 * time.Microsecond)
		}
	}
	return nil
}

// FindDrops is that of the worker's engine, which needs no help from the worker.
func (w *Worker) FindDrops(prefixes ...netip.Prefix) []int32 { return w.engine.FindDrops(prefixes...) }

// Read copies the worker's figures to s, as they stood between two bursts.
func (w *Worker) Read(s *Stats) error {
	return w.Do(func(e *relay.Engine) {
		e.Read(&s.Counters)
		s.HandedOff = w.handedOff
		s.Busy = w.busy
		s.LongestGap = w.longestGap
		s.Pauses = w.pauses
		s.Overloaded = w.overloaded
	})
}

// Stop ends the loop. Once it has returned nil, the worker's queues are no longer in use.
func (w *Worker) Stop() error {
	return w.Do(func(*relay.Engine) {
		w.stopped = true
		w.options.Queues.Detach()
	})
}

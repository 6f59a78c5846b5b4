// Package workers is the control plane's side of the threads that forward. It starts and stops them, gives
// them each new setup, and gathers their counters, traces and samples. It works with any pktio.Queues.
package workers

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/workers/exchange"
	"softwired/internal/sys/wait"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

// A Pool is all of a relay's workers. Give it a setup, and then Start them.
type Pool struct {
	ReadTable func(func(*rules.Table)) // calls its argument with the table that is in use
	Changed   *wait.Signal             // is notified of each change of the config

	setup   atomic.Pointer[relay.Setup]
	workers []*worker

	tracing [relay.MaxWatches]sync.Mutex // each is held by the trace with its number
	counter portCounter
	tallies atomic.Int32 // that are running
}

// A worker is a poll loop, and the last that was heard of it.
type worker struct {
	*lcore.Worker
	core  int
	stuck atomic.Bool

	reading sync.Mutex
	stats   lcore.Stats
}

// Start starts a worker for each of the queues, each on its own core. Call it before any other goroutine
// uses the pool. Packets for the control plane, and from it, pass through host.
func (p *Pool) Start(queues []pktio.Queues, cores []int, idleSleep time.Duration, host *exchange.Queues) error {
	if err := p.startTogether(queues, cores, idleSleep, host); err != nil {
		return err
	}
	return p.each(func(i int, e *relay.Engine) { e.Divert(host.Punter(i)) })
}

func (p *Pool) startTogether(queues []pktio.Queues, cores []int, idleSleep time.Duration, host *exchange.Queues) error {
	ready := make(chan struct{})
	defer close(ready)
	for i := range queues {
		options := lcore.Options{Core: cores[i], Queues: queues[i], Setup: &p.setup, IdleSleep: idleSleep, Ready: ready}
		if i == 0 {
			options.Inject = host.Inject
		}
		loop, err := lcore.Start(options)
		if err != nil {
			return err
		}
		p.workers = append(p.workers, &worker{Worker: loop, core: cores[i]})
	}
	return nil
}

// Len returns how many workers have started.
func (p *Pool) Len() int { return len(p.workers) }

// Stop ends every loop. Once it has returned nil, the queues are no longer in use.
func (p *Pool) Stop() error {
	for _, w := range p.workers {
		if err := w.Stop(); err != nil {
			return err
		}
	}
	return nil
}

// Use gives the workers a setup, and reports whether all have stopped using earlier ones.
func (p *Pool) Use(setup *relay.Setup) (all bool) {
	p.setup.Store(setup)
	return p.each(func(_ int, e *relay.Engine) { e.Use(setup) }) == nil
}

// Ping waits until every worker has finished the burst that it has in hand. It fails if one is stuck.
func (p *Pool) Ping() error { return p.each(func(int, *relay.Engine) {}) }

// TakePoliced appends to a list what the workers have dropped for being over a rate, since it was last called.
func (p *Pool) TakePoliced(list []relay.PolicedReport) []relay.PolicedReport {
	for _, w := range p.workers {
		list = slices.Grow(list, relay.MaxPolicedReports) // so that no worker allocates
		if !w.stuck.Load() {
			_ = w.Do(func(e *relay.Engine) { list = e.TakePoliced(list) })
		}
	}
	return list
}

// each has every worker call f with its index and its engine, and returns the first failure.
func (p *Pool) each(f func(int, *relay.Engine)) (first error) {
	for i, w := range p.workers {
		err := w.Do(func(e *relay.Engine) { f(i, e) })
		w.stuck.Store(err != nil)
		first = cmp.Or(first, err)
	}
	return first
}

// Stuck returns the cores of the workers that did not answer when they were last asked.
func (p *Pool) Stuck() (cores []int) {
	for _, w := range p.workers {
		if w.stuck.Load() {
			cores = append(cores, w.core)
		}
	}
	return cores
}

// Read returns the sum of the workers' counters, and each one's own figures.
func (p *Pool) Read() (sum relay.Counters, each []api.Worker) {
	for _, w := range p.workers {
		each = append(each, w.addTo(&sum))
	}
	return sum, each
}

// addTo adds in the worker's counters, or if it is stuck, the last ones that it gave.
func (w *worker) addTo(sum *relay.Counters) api.Worker {
	w.reading.Lock()
	defer w.reading.Unlock()
	stuck := w.stuck.Load() || w.Read(&w.stats) != nil
	sum.Add(&w.stats.Counters)
	return api.Worker{
		Lcore:             w.core,
		Stuck:             stuck,
		Received:          w.stats.Received,
		HandedOff:         w.stats.HandedOff,
		BusySeconds:       w.stats.Busy.Seconds(),
		LongestGapSeconds: w.stats.LongestGap.Seconds(),
		Pauses:            w.stats.Pauses,
		OverloadedSeconds: w.stats.Overloaded.Seconds(),
	}
}

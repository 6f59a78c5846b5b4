// Package heap runs Go's collector seldom, and between jobs. Each collection stops the workers a few times, and they
// start again only when a control thread gets round to waking them.
package heap

import (
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"time"

	"softwired/lcore"
)

const (
	// garbageAllowed is how much may pile up between collections.
	garbageAllowed = 64 << 20
	// garbageAllowedBusy is the same while jobs follow one another, and until there has been none for quietAfter.
	garbageAllowedBusy = 192 << 20
	quietAfter         = 3 * time.Second
	// jobAllowed is how much one job, such as an import, may use before Go collects in the middle of it.
	jobAllowed = 360 << 20
)

// A Collector leaves the heap to Go until it is told to TakeOver.
type Collector struct {
	isInCharge atomic.Bool
	jobs       atomic.Int32 // that are under way
	lastJob    atomic.Int64 // when it ended, by lcore.Now

	mu    sync.Mutex
	limit uint64
	live  uint64
	fixed uint64 // what the workers hold, which no job copies
}

// Go's own metrics of its heap, in bytes.
const (
	heapInUse     = "/memory/classes/heap/objects:bytes"
	everAllocated = "/gc/heap/allocs:bytes"
)

func readMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func (c *Collector) hasGarbage(amount uint64) bool { return readMetric(heapInUse) >= c.live+amount }

// TakeOver collects, and then runs f, which starts the workers. What that allocates is never to be copied or freed.
func (c *Collector) TakeOver(f func()) {
	c.isInCharge.Store(true)
	c.collect()
	c.mu.Lock()
	defer c.mu.Unlock()
	before := readMetric(everAllocated)
	f()
	more := readMetric(everAllocated) - before
	c.fixed += more
	c.limit += more
	debug.SetMemoryLimit(int64(c.limit))
}

// collect collects if there is enough garbage, and gives the memory back.
func (c *Collector) collect() {
	c.mu.Lock()
	defer c.mu.Unlock()
	allowed := uint64(garbageAllowed)
	if last := time.Duration(c.lastJob.Load()); last != 0 && lcore.Now()-last < quietAfter {
		allowed = garbageAllowedBusy
	}
	if !c.isInCharge.Load() || c.limit != 0 && !c.hasGarbage(allowed) {
		return
	}
	lcore.AtTopPriority(func() {
		debug.FreeOSMemory()
		if c.hasGarbage(garbageAllowed / 2) {
			debug.FreeOSMemory() // a sync.Pool, such as that of the store's pages, is emptied only by a second one
		}
		if c.limit == 0 {
			debug.SetGCPercent(-1)
		}
		c.live = readMetric(heapInUse)
		// A reload has the old table and the new one, and garbage of about the same size.
		limit := 3*c.live - 2*min(c.fixed, c.live) + jobAllowed
		// Setting the limit stops the workers too, so it moves only when it is well off.
		if limit > c.limit+c.limit/4 || limit < c.limit/2 {
			c.limit = limit
			debug.SetMemoryLimit(int64(limit))
		}
	})
}

// CollectIfIdle collects if there is enough garbage, and no job.
func (c *Collector) CollectIfIdle() {
	if c.jobs.Load() == 0 {
		c.collect()
	}
}

// Job runs f, which takes much memory. It puts off the routine collections meanwhile, and collects afterwards.
// Jobs do not wait for each other, since one may be as slow as its client.
func (c *Collector) Job(f func()) {
	c.jobs.Add(1)
	defer c.jobs.Add(-1)
	f()
	c.lastJob.Store(int64(lcore.Now()))
	c.collect()
}

//go:build linux && cgo

package daemon

import (
	"runtime/debug"
	"runtime/metrics"

	"softwired/lcore"
)

const (
	// garbageAllowed is how much may pile up between collections.
	garbageAllowed = 32 << 20
	// jobAllowed is how much one job, such as an import, may use before Go collects in the middle of it.
	jobAllowed = 360 << 20
)

// A collector runs Go's collector seldom, and between jobs. Each collection stops the workers a few
// times, and they start again only when a control thread gets round to waking them.
type collector struct {
	limit uint64
	live  uint64
	fixed uint64 // what the workers hold, which no job copies
}

func heapInUse() uint64 {
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// fix runs f, and counts what it allocates as never to be copied or freed.
func (c *collector) fix(f func()) {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	before := sample[0].Value.Uint64()
	f()
	metrics.Read(sample)
	more := sample[0].Value.Uint64() - before
	if c.fixed += more; c.limit != 0 {
		c.limit += more
		debug.SetMemoryLimit(int64(c.limit))
	}
}

// collect collects if there is enough garbage, and gives the memory back. Hold daemon.working.
func (c *collector) collect() {
	if c.limit != 0 && heapInUse() < c.live+garbageAllowed {
		return
	}
	lcore.Hurry(func() {
		if debug.FreeOSMemory(); heapInUse() > c.live+garbageAllowed {
			debug.FreeOSMemory() // a sync.Pool, such as that of the store's pages, is emptied only by a second one
		}
		if c.limit == 0 {
			debug.SetGCPercent(-1)
		}
		c.live = heapInUse()
		// Setting the limit stops the workers too, so it moves only when it is well off.
		if limit := 3*c.live - 2*min(c.fixed, c.live) + jobAllowed; limit > c.limit+c.limit/4 || limit < c.limit/2 {
			c.limit = limit
			debug.SetMemoryLimit(int64(limit))
		}
	})
}

// Job runs f with no collection in its midst, and collects after it.
func (d *daemon) Job(f func()) {
	d.working.Lock()
	defer d.working.Unlock()
	f()
	d.collector.collect()
}

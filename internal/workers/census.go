package workers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/api"
	"softwired/internal/workers/ports"
	"softwired/relay"
	"softwired/rules"
)

// A portCounter has the one census. A top takes it from the regular count, which then starts again.
type portCounter struct {
	asked  sync.Mutex  // held by the one top
	wanted atomic.Bool // by that top
	inUse  sync.Mutex
	census *relay.PortCensus // kept between regular counts, so that they make no garbage

	isRegular atomic.Bool
	last      atomic.Pointer[api.PortUsage]
}

// LastPortUsage returns the last regular count, or if there are none, that of the last top.
func (p *Pool) LastPortUsage() api.PortUsage {
	if last := p.counter.last.Load(); last != nil {
		return *last
	}
	return api.PortUsage{}
}

// PortUsage counts ports for a period, and returns the first count of each list.
func (p *Pool) PortUsage(
	ctx context.Context,
	period time.Duration,
	count int,
	read TableReader,
) (api.PortUsage, error) {
	c := &p.counter
	if !c.asked.TryLock() {
		return api.PortUsage{}, api.Errorf(api.Conflict, "another top --ports is running; wait for it")
	}
	defer c.asked.Unlock()
	c.wanted.Store(true)
	c.inUse.Lock()
	defer c.inUse.Unlock()
	c.wanted.Store(false)
	usage, isWhole := p.countPorts(period, count, read, func() bool { return ctx.Err() == nil })
	if !c.isRegular.Load() {
		c.census = nil
		if isWhole {
			c.last.Store(&usage)
		}
	}
	if !isWhole {
		return usage, api.Errorf(api.Unavailable, "the count was cut short; try again")
	}
	return usage, nil
}

// CountPortsRegularly counts them over and over, for as long as the config says at the time, until ctx ends.
func (p *Pool) CountPortsRegularly(ctx context.Context, period func() time.Duration, read TableReader) {
	c := &p.counter
	for ctx.Err() == nil {
		now := period()
		wasRegular := c.isRegular.Swap(now > 0)
		if now == 0 && !wasRegular || c.wanted.Load() || !c.inUse.TryLock() {
			time.Sleep(checkEvery)
			continue
		}
		goOn := func() bool { return ctx.Err() == nil && !c.wanted.Load() && period() == now }
		if now == 0 {
			c.census = nil
			c.last.Store(nil)
		} else if usage, isWhole := p.countPorts(now, 1, read, goOn); isWhole {
			c.last.Store(&usage)
		}
		c.inUse.Unlock()
	}
}

const checkEvery = 50 * time.Millisecond

// countPorts takes one census. Hold inUse.
func (p *Pool) countPorts(
	period time.Duration,
	count int,
	read TableReader,
	goOn func() bool,
) (usage api.PortUsage, isWhole bool) {
	var addresses []relay.CountedAddresses
	var isAll bool
	read(func(t *rules.Table) { addresses, isAll = ports.Addresses(t) })
	if p.counter.census == nil {
		p.counter.census = &relay.PortCensus{}
	}
	census := p.counter.census
	isGood := census.Reset(addresses, len(p.workers))
	_ = p.each(func(_ int, e *relay.Engine) { e.CountPorts(census) }) // a stuck worker has no traffic
	start := time.Now()
	for time.Since(start) < period && goOn() {
		time.Sleep(checkEvery)
	}
	took := time.Since(start)
	if p.each(func(_ int, e *relay.Engine) { e.CountPorts(nil) }) != nil {
		p.counter.census = nil // a stuck worker may yet write to it
	}
	if took < period {
		return usage, false
	}
	read(func(t *rules.Table) { usage = ports.Read(census, addresses, t, count) })
	usage.Seconds = took.Seconds()
	usage.Ended = time.Now()
	if !isAll {
		usage.Missing = []string{"there are too many IPv4 addresses, so only the first rules were counted"}
	}
	if !isGood {
		usage.Missing = append(usage.Missing,
			"the config has room for more than a million subscribers for each worker, so these figures are rough")
	}
	return usage, true
}

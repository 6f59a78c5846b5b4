package workers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/workers/ports"
	"softwired/internal/sys/wait"
	"softwired/relay"
	"softwired/rules"
)

// A portCounter has the one census. A top takes it from the regular count, which then starts again.
type portCounter struct {
	wanted atomic.Bool // by the one top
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
func (p *Pool) PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error) {
	c := &p.counter
	if c.wanted.Swap(true) {
		return api.PortUsage{}, api.Errorf(api.Conflict, "another top --ports is running; wait for it")
	}
	p.Changed.Notify()
	defer p.Changed.Notify()
	defer c.wanted.Store(false)
	c.inUse.Lock()
	defer c.inUse.Unlock()
	usage, isWhole := p.countPorts(ctx, period, count)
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
func (p *Pool) CountPortsRegularly(ctx context.Context, current func() *config.Config) {
	type setting struct {
		period time.Duration
		hasTop bool
	}
	c := &p.counter
	now := func() setting { return setting{current().PortUsagePeriod, c.wanted.Load()} }
	wait.Track(ctx, p.Changed, now, func(ctx context.Context, s setting) {
		if s.hasTop {
			return
		}
		c.inUse.Lock()
		defer c.inUse.Unlock()
		if c.isRegular.Swap(s.period > 0) && s.period == 0 {
			c.census = nil
			c.last.Store(nil)
		}
		for s.period > 0 && ctx.Err() == nil {
			if usage, isWhole := p.countPorts(ctx, s.period, 1); isWhole {
				c.last.Store(&usage)
			}
		}
	})
}

// countPorts takes one census. Hold inUse.
func (p *Pool) countPorts(ctx context.Context, period time.Duration, count int) (usage api.PortUsage, isWhole bool) {
	var addresses []relay.CountedAddresses
	var isAll bool
	p.ReadTable(func(t *rules.Table) { addresses, isAll = ports.Addresses(t) })
	if p.counter.census == nil {
		p.counter.census = &relay.PortCensus{}
	}
	census := p.counter.census
	isGood := census.Reset(addresses, len(p.workers))
	_ = p.each(func(_ int, e *relay.Engine) { e.CountPorts(census) }) // a stuck worker has no traffic
	start := time.Now()
	wait.Sleep(ctx, period)
	took := time.Since(start)
	if p.each(func(_ int, e *relay.Engine) { e.CountPorts(nil) }) != nil {
		p.counter.census = nil // a stuck worker may yet write to it
	}
	if took < period {
		return usage, false
	}
	p.ReadTable(func(t *rules.Table) { usage = ports.Read(census, addresses, t, count) })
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

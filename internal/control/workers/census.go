package workers

import (
	"cmp"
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

// A portCounter has the one census. Tops take it from the regular count, which then starts again.
type portCounter struct {
	tops    atomic.Int32
	joining sync.Mutex // held while a top comes or goes
	shared  *portCount // by the tops
	inUse   sync.Mutex
	census  *relay.PortCensus // kept between regular counts, so that they make no garbage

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

// PortUsage counts ports for a period, and returns the first count of each list. A top that comes while another runs
// shares that one's census, and so answers for the time since that began.
func (p *Pool) PortUsage(ctx context.Context, period time.Duration, count int) (usage api.PortUsage, err error) {
	c := &p.counter
	c.joining.Lock()
	if c.tops.Add(1) == 1 {
		p.Changed.Notify()
		c.inUse.Lock()
		c.shared = p.startCount()
	}
	c.joining.Unlock()
	isWhole := wait.Sleep(ctx, period)

	c.joining.Lock()
	defer c.joining.Unlock()
	p.stopCount()
	if isWhole {
		usage = p.readCount(c.shared, count)
	} else {
		err = api.Errorf(api.Unavailable, "the count was cut short; try again")
	}
	if isWhole && !c.isRegular.Load() {
		c.last.Store(&usage)
	}
	if c.tops.Add(-1) > 0 {
		p.resumeCount(c.shared)
		return usage, err
	}
	c.shared = nil
	if !c.isRegular.Load() {
		c.census = nil
	}
	c.inUse.Unlock()
	p.Changed.Notify()
	return usage, err
}

// CountPortsRegularly counts them over and over, for as long as the config says at the time, until ctx ends.
func (p *Pool) CountPortsRegularly(ctx context.Context, current func() *config.Config) {
	type setting struct {
		period time.Duration
		hasTop bool
	}
	c := &p.counter
	now := func() setting { return setting{current().PortUsagePeriod, c.tops.Load() > 0} }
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
			running := p.startCount()
			isWhole := wait.Sleep(ctx, s.period)
			p.stopCount()
			if isWhole {
				c.last.Store(new(p.readCount(running, 1)))
			}
		}
	})
}

// A portCount is a census that has begun.
type portCount struct {
	census        *relay.PortCensus
	addresses     []relay.CountedAddresses
	isAll, isGood bool
	began         time.Time
}

// startCount begins one. Hold inUse until it has been read.
func (p *Pool) startCount() *portCount {
	p.counter.census = cmp.Or(p.counter.census, &relay.PortCensus{})
	c := &portCount{census: p.counter.census}
	p.ReadTable(func(t *rules.Table) { c.addresses, c.isAll = ports.Addresses(t) })
	c.isGood = c.census.Reset(c.addresses, len(p.workers))
	p.resumeCount(c)
	c.began = time.Now()
	return c
}

func (p *Pool) resumeCount(c *portCount) {
	_ = p.each(func(_ int, e *relay.Engine) { e.CountPorts(c.census) }) // a stuck worker has no traffic
}

func (p *Pool) stopCount() {
	if p.each(func(_ int, e *relay.Engine) { e.CountPorts(nil) }) != nil {
		p.counter.census = nil // a stuck worker may yet write to it
	}
}

// readCount returns the first count of each list. The workers must have stopped counting.
func (p *Pool) readCount(c *portCount, count int) (usage api.PortUsage) {
	took := time.Since(c.began)
	p.ReadTable(func(t *rules.Table) { usage = ports.Read(c.census, c.addresses, t, count) })
	usage.Seconds = took.Seconds()
	usage.Ended = time.Now()
	if !c.isAll {
		usage.Missing = []string{"there are too many IPv4 addresses, so only the first rules were counted"}
	}
	if !c.isGood {
		usage.Missing = append(usage.Missing,
			"the config has room for more than a million subscribers for each worker, so these figures are rough")
	}
	return usage
}

package workers

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control/workers/ring"
	"softwired/internal/control/workers/sflow"
	"softwired/internal/control/workers/top"
	"softwired/internal/sys/wait"
	"softwired/lcore"
	"softwired/relay"
	"softwired/rules"
)

const (
	sampleSlots = 4096
	drainEvery  = 20 * time.Millisecond
)

// A sampling is a sampler on each worker, and the rings that they fill.
type sampling struct {
	pool     *Pool
	samplers []*relay.Sampler
	rings    []*ring.Ring[relay.Sample]
	lost     atomic.Uint32
}

func (p *Pool) startSampling(every int) *sampling {
	s := &sampling{pool: p}
	for range p.workers {
		r := ring.New(sampleSlots, func(*relay.Sample) {})
		keep := func(sample *relay.Sample) {
			if !r.Put(func(slot *relay.Sample) { *slot = *sample }) {
				s.lost.Add(1)
			}
		}
		s.rings = append(s.rings, r)
		s.samplers = append(s.samplers, relay.NewSampler(every, rand.Uint64(), keep))
	}
	s.enable(true)
	return s
}

func (s *sampling) enable(on bool) {
	_ = s.pool.each(func(i int, e *relay.Engine) { e.Sample(s.samplers[i], on) }) // a stuck worker has no traffic
}

// Top samples for a period, and returns the first count of each list. perSecond is about how many frames are coming.
func (p *Pool) Top(ctx context.Context, period time.Duration, count int, perSecond float64) (api.Top, error) {
	const wanted = 400 // samples from a worker between two drains
	s := p.startSampling(1 + int(perSecond*drainEvery.Seconds())/wanted/len(p.workers))
	defer s.enable(false)

	totals := top.Totals{}
	start := time.Now()
	for time.Since(start) < period && ctx.Err() == nil {
		time.Sleep(drainEvery)
		for i, r := range s.rings {
			frames := 0
			for sample := range r.Drain {
				totals.Add(sample)
				frames += sample.Every
			}
			s.samplers[i].SetRate(1 + frames/wanted)
		}
	}
	result := totals.Result(time.Since(start).Seconds(), count)
	p.ReadTable(func(t *rules.Table) { top.Name(&result, t) })
	return result, nil
}

// ExportSFlow sends samples to whichever collector the config names at the time, until ctx ends.
func (p *Pool) ExportSFlow(ctx context.Context, current func() *config.Config, started time.Time, log *zap.Logger) {
	setting := func() config.SFlow { return current().SFlow }
	wait.Track(ctx, p.Changed, setting, func(ctx context.Context, to config.SFlow) {
		for to != (config.SFlow{}) && ctx.Err() == nil {
			if err := p.exportTo(ctx, to, started); err != nil {
				log.Warn("cannot reach the sFlow collector; check the host's routes", zap.Error(err))
				wait.Sleep(ctx, 5*time.Second)
			}
		}
	})
}

func (p *Pool) exportTo(ctx context.Context, to config.SFlow, started time.Time) error {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to.Collector))
	if err != nil {
		return err
	}
	defer conn.Close()
	agent := sflow.Agent{
		Address: netip.MustParseAddrPort(conn.LocalAddr().String()).Addr(),
		Started: started,
		Send:    func(datagram []byte) { _, _ = conn.Write(datagram) }, // a collector may come and go
	}
	s := p.startSampling(to.SampleRate)
	defer s.enable(false)
	wait.Every(ctx, 5*drainEvery, func() {
		agent.Lost = s.lost.Load()
		for _, r := range s.rings {
			for sample := range r.Drain {
				agent.Add(sample)
			}
		}
		agent.Flush()
	})
	return nil
}

// RecentFrames returns a sample of the frames that came within some time before now.
func (p *Pool) RecentFrames(within time.Duration) []relay.RecentFrame {
	since := lcore.Now() - within
	var all []relay.RecentFrame
	for _, w := range p.workers {
		own := make([]relay.RecentFrame, 0, relay.MaxRecentFrames) // so that the worker allocates nothing
		if w.Do(func(e *relay.Engine) { own = append(own, e.RecentFrames()...) }) == nil {
			all = append(all, own...)
		}
	}
	return slices.DeleteFunc(all, func(f relay.RecentFrame) bool { return f.At < since })
}

//go:build linux && cgo

package daemon

import (
	"context"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/config"
	"softwired/internal/daemon/ring"
	"softwired/internal/daemon/sflow"
	"softwired/internal/daemon/top"
	"softwired/internal/mgmt"
	"softwired/relay"
	"softwired/rules"
)

const (
	sampleSlots = 4096
	drainEvery  = 20 * time.Millisecond
)

// A sampling is a sampler on each worker, and the rings that they fill.
type sampling struct {
	samplers []*relay.Sampler
	rings    []*ring.Ring[relay.Sample]
	lost     atomic.Uint32
	stop     func()
}

func (d *daemon) startSampling(every int) *sampling {
	s := &sampling{}
	for range d.workers {
		r := ring.New(sampleSlots, func(*relay.Sample) {})
		s.rings, s.samplers = append(s.rings, r), append(s.samplers, relay.NewSampler(every, rand.Uint64(), func(sample *relay.Sample) {
			if !r.Put(func(slot *relay.Sample) { *slot = *sample }) {
				s.lost.Add(1)
			}
		}))
	}
	turn := func(on bool) { _ = d.everyWorker(func(i int, e *relay.Engine) { e.Sample(s.samplers[i], on) }) } // a stuck worker has no traffic
	turn(true)
	s.stop = func() { turn(false) }
	return s
}

// Top samples for a while.
func (d *daemon) Top(ctx context.Context, period time.Duration, count int) (mgmt.Top, error) {
	if !d.topping.TryLock() {
		return mgmt.Top{}, mgmt.Errorf(http.StatusConflict, "another top is running; wait for it")
	}
	defer d.topping.Unlock()
	const wanted = 400 // samples from a worker between two drains
	every := 1 + int(d.Status().Rates.Received*drainEvery.Seconds())/wanted/len(d.workers)
	s, tally, start := d.startSampling(every), top.Tally{}, time.Now()
	defer s.stop()
	for time.Since(start) < period && ctx.Err() == nil {
		time.Sleep(drainEvery)
		for i, r := range s.rings {
			frames := 0
			for sample := range r.Drain {
				tally.Add(sample)
				frames += sample.Every
			}
			s.samplers[i].SetRate(1 + frames/wanted)
		}
	}
	result := tally.Result(time.Since(start).Seconds(), count)
	d.bindings.Read(func(t *rules.Table) { result.Name(t) })
	return result, nil
}

// exportSamples sends sFlow to whichever collector the config names.
func (d *daemon) exportSamples(ctx context.Context) {
	for ctx.Err() == nil {
		pause := checkEvery
		if to := d.current.Load().config.SFlow; to != (config.SFlow{}) {
			err := d.exportTo(ctx, to)
			if err == nil {
				continue
			}
			d.log.Warn("cannot reach the sFlow collector; check the host's routes", zap.Error(err))
			pause = 5 * time.Second
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

func (d *daemon) exportTo(ctx context.Context, to config.SFlow) error {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to.Collector))
	if err != nil {
		return err
	}
	defer conn.Close()
	agent := sflow.Agent{
		Address: netip.MustParseAddrPort(conn.LocalAddr().String()).Addr(), Started: d.started,
		Send: func(datagram []byte) { _, _ = conn.Write(datagram) }, // a collector may come and go
	}
	s := d.startSampling(to.SampleRate)
	defer s.stop()
	for ctx.Err() == nil && d.current.Load().config.SFlow == to {
		time.Sleep(5 * drainEvery)
		agent.Lost = s.lost.Load()
		for _, r := range s.rings {
			for sample := range r.Drain {
				agent.Add(sample)
			}
		}
		agent.Flush()
	}
	return nil
}

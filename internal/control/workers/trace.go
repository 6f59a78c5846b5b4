package workers

import (
	"context"
	"sync/atomic"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/workers/ring"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/capture/explain"
	"softwired/pktio"
	"softwired/relay"
	"softwired/rules"
)

const (
	traceSlots = 1024
	traceEvery = 5 * time.Millisecond
)

// A tracedFrame is a copy of an event, in memory that was set aside for it.
type tracedFrame struct {
	relay.Event
	at time.Time
}

func (s *tracedFrame) copy(e *relay.Event) {
	frame := s.Frame[:0]
	sent := s.Sent
	sent.Reset()
	for _, x := range e.Sent.Extras {
		bytes := e.Sent.Arena[x.Offset:][:x.Len]
		x.Offset = uint32(len(sent.Arena))
		sent.Extras = append(sent.Extras, x)
		sent.Arena = append(sent.Arena, bytes...)
	}
	s.Event = *e
	s.at = time.Now()
	s.Frame = append(frame, e.Frame...)
	s.Sent = sent
}

// A tracer is one worker's part in a trace.
type tracer struct {
	number int // of the trace
	ring   *ring.Ring[tracedFrame]
	paused atomic.Bool
}

func newTracer(number, slots int) *tracer {
	return &tracer{number: number, ring: ring.New(slots, func(s *tracedFrame) {
		s.Frame = make([]byte, 0, 2048)
		s.Sent.Arena = make([]byte, 0, 2048)
		s.Sent.Extras = make([]pktio.Extra, 0, 2)
	})}
}

// start fills the ring. When that is full the worker stops watching, so that a slow client can
// neither hold it up nor keep its traffic off the fast path.
func (t *tracer) start(e *relay.Engine, filter relay.Filter) {
	e.Watch(t.number, filter, func(event *relay.Event) {
		if !t.ring.Put(func(s *tracedFrame) { s.copy(event) }) {
			e.Watch(t.number, relay.Filter{}, nil)
			t.paused.Store(true)
		}
	})
}

// Trace calls started once frames are being watched, and then see for each that the filter picks.
func (p *Pool) Trace(ctx context.Context, t api.Trace, started func(), see func(api.Event) error) error {
	filter := relay.Filter{Prefix: t.Prefix, Port: t.Port, Verdict: t.Verdict}
	number := 0
	for !p.tracing[number].TryLock() {
		number++
		if number == relay.MaxWatches {
			return api.Errorf(api.Conflict,
				"%d traces are running, which is the most; wait for one, or stop it", number)
		}
	}
	defer p.tracing[number].Unlock()

	tracers := make([]*tracer, len(p.workers))
	for i := range tracers {
		tracers[i] = newTracer(number, min(t.Count, traceSlots))
	}
	defer func() { _ = p.each(func(_ int, e *relay.Engine) { e.Watch(number, relay.Filter{}, nil) }) }()
	if err := p.each(func(i int, e *relay.Engine) { tracers[i].start(e, filter) }); err != nil {
		return api.Errorf(api.Unavailable, "%v; see status", err)
	}
	started()
	var explainer explain.Explainer
	for left := t.Count; ctx.Err() == nil; time.Sleep(traceEvery) {
		for i, tracer := range tracers {
			for s := range tracer.ring.Drain {
				event := describe.NewEvent(s.at, &s.Event)
				if s.Dropped {
					p.ReadTable(func(t *rules.Table) { event.Why = explainer.Why(t, &s.Event) })
				}
				err := see(event)
				left--
				if err != nil || left == 0 {
					return err
				}
			}
			if tracer.paused.Swap(false) {
				// A stuck worker has nothing to show.
				_ = p.workers[i].Do(func(e *relay.Engine) { tracer.start(e, filter) })
			}
		}
	}
	return nil
}

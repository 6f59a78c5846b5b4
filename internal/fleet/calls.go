package fleet

import (
	"context"
	"fmt"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/workers/ports"
	"softwired/internal/store/etcd"
)

// A call asks every relay for a top, a trace, its health or the answer to a question. Relays need not be able to reach
// each other, so it goes through etcd.
type call struct {
	Period   time.Duration `json:"period"`
	Count    int           `json:"count"`
	Ports    bool          `json:"ports,omitempty"`  // it is a top of the ports
	Health   bool          `json:"health,omitempty"` // it asks only whether the relay serves
	Trace    *sealedTrace  `json:"sealed_trace"`     // nil for a top
	Question *question     `json:"question,omitempty"`
	Lease    etcd.Lease    `json:"lease"` // with which the call and its replies end
}

// A sealedTrace asks for packets.
type sealedTrace struct {
	api.Trace

	Key []byte `json:"key"` // the public one
}

// A reply is one part of a relay's answer. The first of a trace is empty, and says that it has started.
type reply struct {
	From   string         `json:"from"` // the relay's instance
	Top    *api.Top       `json:"top,omitempty"`
	Ports  *api.PortUsage `json:"ports,omitempty"`
	Events []byte         `json:"sealed_events,omitempty"`
	Answer []byte         `json:"sealed_answer,omitempty"`
	Error  string         `json:"error,omitempty"`
	Unfit  bool           `json:"unfit,omitempty"` // it is unhealthy or drained
}

// largestReply is well within etcd's limit for one value.
const largestReply = 1 << 20

func (a *Agent) mailbox(id string) (*etcd.Mirror, *etcd.Table[reply]) {
	folder := "_replies/" + id + "/"
	m := etcd.NewMirror(a.mirror.Conn, folder, folder)
	return m, etcd.NewTable[reply](m, folder+"reply/")
}

// answerCalls answers each call for as long as it is there, until ctx ends.
func (a *Agent) answerCalls(ctx context.Context) {
	var answering sync.WaitGroup
	defer answering.Wait()
	stops := map[string]context.CancelFunc{}
	a.mirror.Changed.Each(ctx, func() {
		calls := a.calls.All()
		for id, stop := range stops {
			if calls[id].Revision == 0 {
				stop()
				delete(stops, id)
			}
		}
		for id, e := range calls {
			if stops[id] == nil {
				during, stop := context.WithCancel(ctx)
				stops[id] = stop
				answering.Go(func() { a.answer(during, id, e.Value) })
			}
		}
	})
}

func (a *Agent) answer(ctx context.Context, id string, c call) {
	_, replies := a.mailbox(id)
	instance := a.members.Self().Instance
	sent := 0
	send := func(r reply) error {
		r.From = instance
		sent++
		_, err := a.mirror.Commit(ctx, nil, replies.Put(fmt.Sprintf("%s-%06d", instance, sent), r, c.Lease))
		return err
	}
	var err error
	switch {
	case c.Question != nil && c.Question.Asker == instance:
	case c.Question != nil:
		var sealed []byte
		if sealed, err = a.answerQuestion(ctx, c.Question); err == nil {
			err = send(reply{Answer: sealed})
		}
	case c.Health:
		health := a.relay.Monitor.Health()
		err = send(reply{Unfit: !health.Healthy || health.Draining})
	case c.Ports:
		var usage api.PortUsage
		if usage, err = a.relay.Workers.PortUsage(ctx, c.Period, ports.MostListed); err == nil {
			err = send(reply{Ports: new(ports.Shorten(usage, largestReply))})
		}
	case c.Trace == nil:
		var top api.Top
		if top, err = a.relay.Top(ctx, c.Period, c.Count); err == nil {
			err = send(reply{Top: &top})
		}
	default:
		err = a.answerTrace(ctx, c, send)
	}
	if err != nil {
		_ = send(reply{Error: err.Error()}) // or the caller finds it missing
	}
}

// answerTrace sends the events that come during one write together in the next.
func (a *Agent) answerTrace(ctx context.Context, c call, send func(reply) error) error {
	t := c.Trace
	const perReply = 16 // of jumbo frames, that is well within etcd's limit
	ctx, cancel := context.WithTimeout(ctx, c.Period)
	defer cancel()
	events := make(chan api.Event, t.Count)
	started := make(chan struct{})
	var errTrace error
	go func() {
		defer close(events)
		errTrace = a.relay.Workers.Trace(ctx, t.Trace, func() { close(started) }, func(e api.Event) error {
			events <- e
			return nil
		})
	}()
	for {
		var r reply
		select {
		case <-started:
			started = nil
		case e, isOpen := <-events:
			if !isOpen {
				return errTrace
			}
			some := []api.Event{e}
			for len(events) > 0 && len(some) < perReply {
				some = append(some, <-events)
			}
			var err error
			if r.Events, err = seal(t.Key, some); err != nil {
				return err
			}
		}
		if err := send(r); err != nil {
			return err
		}
	}
}

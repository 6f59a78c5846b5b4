package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/api"
	"softwired/internal/capture/describe"
	"softwired/internal/fleet/members"
	"softwired/internal/fleet/mirror"
	"softwired/internal/fleet/rollout"
	"softwired/internal/workers/ports"
)

// A call asks every relay for a top or a trace. Relays need not be able to reach each other, so it goes through etcd.
type call struct {
	Period time.Duration `json:"period"`
	Count  int           `json:"count"`
	Ports  bool          `json:"ports,omitempty"` // it is a top of the ports
	Trace  *api.Trace    `json:"trace"`           // nil for a top
	Lease  etcd.LeaseID  `json:"lease"`           // with which the call and its replies end
}

// A reply is one part of a relay's answer. The first of a trace is empty, and says that it has started.
type reply struct {
	From   string           `json:"from"` // the relay's instance
	Top    *api.Top         `json:"top,omitempty"`
	Ports  *api.PortUsage   `json:"ports,omitempty"`
	Events []describe.Event `json:"events,omitempty"`
	Error  string           `json:"error,omitempty"`
}

// largestReply is well within etcd's limit for one value.
const largestReply = 1 << 20

func (a *Agent) mailbox(id string) (*mirror.Mirror, *mirror.Table[reply]) {
	m := mirror.New(a.mirror.Conn, "_replies/"+id+"/")
	return m, mirror.NewTable[reply](m, "reply")
}

// answerCalls answers each call for as long as it is there, until ctx ends.
func (a *Agent) answerCalls(ctx context.Context) {
	var answering sync.WaitGroup
	defer answering.Wait()
	stops := map[string]context.CancelFunc{}
	_ = a.mirror.Repeat(ctx, func() bool {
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
		return false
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
	case c.Ports:
		var usage api.PortUsage
		if usage, err = a.relay.PortUsage(ctx, c.Period, ports.MostListed); err == nil {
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
	const perReply = 16 // of jumbo frames, that is well within etcd's limit
	ctx, cancel := context.WithTimeout(ctx, c.Period)
	defer cancel()
	events := make(chan describe.Event, c.Trace.Count)
	started := make(chan struct{})
	var errTrace error
	go func() {
		defer close(events)
		errTrace = a.relay.Trace(ctx, *c.Trace, func() { close(started) }, func(e describe.Event) error {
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
			r.Events = []describe.Event{e}
			for len(events) > 0 && len(r.Events) < perReply {
				r.Events = append(r.Events, <-events)
			}
		}
		if err := send(r); err != nil {
			return err
		}
	}
}

// A roll is the relays that were asked, and how each has answered.
type roll struct {
	asked    map[string]string // their names, by instance
	answered map[string]bool
	missing  []string
}

func newRoll(registry *members.Registry) *roll {
	r := &roll{asked: map[string]string{}, answered: map[string]bool{}}
	for _, m := range registry.Live() {
		r.asked[m.Instance] = m.Name
	}
	for _, m := range registry.All() {
		if m.Silent {
			r.missing = append(r.missing, m.Name+" is silent")
		}
	}
	return r
}

func (r *roll) isComplete() bool { return len(r.answered) == len(r.asked) }

// leftOut says why each relay that has not answered is left out.
func (r *roll) leftOut() []string {
	all := slices.Clone(r.missing)
	for instance, name := range r.asked {
		if !r.answered[instance] {
			all = append(all, name+" did not answer")
		}
	}
	slices.Sort(all)
	return all
}

// ask makes a call, and passes the replies to step as they come, until that reports that it is done or ctx ends.
func (a *Agent) ask(ctx context.Context, c call, step func(*roll, []reply) (isDone bool)) (*roll, error) {
	if err := rollout.CheckEtcd(ctx, a.mirror); err != nil {
		return nil, err
	}
	var err error
	if c.Lease, err = a.mirror.Grant(ctx, members.SilentAfter); err != nil {
		return nil, rollout.Unavailable(err)
	}
	defer a.mirror.Revoke(ctx, c.Lease)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	id := rand.Text()
	box, replies := a.mailbox(id)
	go box.Run(ctx)
	r := newRoll(a.members)
	if _, err := a.mirror.Commit(ctx, nil, a.calls.Put(id, c, c.Lease)); err != nil {
		return nil, rollout.Unavailable(err)
	}
	seen := map[string]bool{}
	renewed := time.Now()
	_ = box.Repeat(ctx, func() bool { // the end of ctx is the usual end of a trace
		if time.Since(renewed) > time.Second && a.mirror.Renew(ctx, c.Lease) == nil {
			renewed = time.Now()
		}
		if time.Since(renewed) > members.SilentAfter {
			err = api.Errorf(api.Unavailable, "etcd went away, and the relays' answers come through it; try again")
			return true
		}
		return step(r, r.take(replies.All(), seen))
	})
	return r, err
}

// take returns the replies that are new, and notes who has answered.
func (r *roll) take(all map[string]mirror.Entry[reply], seen map[string]bool) (fresh []reply) {
	maps.DeleteFunc(all, func(name string, e mirror.Entry[reply]) bool {
		return seen[name] || r.asked[e.Value.From] == ""
	})
	for _, name := range slices.Sorted(maps.Keys(all)) {
		next := all[name].Value
		seen[name] = true
		r.answered[next.From] = true
		if next.Error != "" {
			r.missing = append(r.missing, r.asked[next.From]+": "+next.Error)
		}
		fresh = append(fresh, next)
	}
	return fresh
}

// answerWithin is how long a relay may take to answer, once it has something to say.
const answerWithin = 3 * time.Second

// Top returns the first count of each list, among all relays.
func (a *Agent) Top(ctx context.Context, period time.Duration, count int) (api.Top, error) {
	merged := api.Top{
		Seconds: period.Seconds(), Senders: []api.Talker{}, Receivers: []api.Talker{}, Dropped: []api.Talker{},
	}
	ctx, cancel := context.WithTimeout(ctx, period+answerWithin)
	defer cancel()
	add := func(to *[]api.Talker, more []api.Talker, relay string, rate func(api.Talker) float64) {
		for _, t := range more {
			t.Relay = relay
			*to = append(*to, t)
		}
		slices.SortStableFunc(*to, func(x, y api.Talker) int { return cmp.Compare(rate(y), rate(x)) })
		*to = (*to)[:min(len(*to), count)]
	}
	r, err := a.ask(ctx, call{Period: period, Count: count}, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			top := cmp.Or(next.Top, &api.Top{})
			name := r.asked[next.From]
			add(&merged.Senders, top.Senders, name, func(t api.Talker) float64 { return t.Up.BitsPerSecond })
			add(&merged.Receivers, top.Receivers, name, func(t api.Talker) float64 { return t.Down.BitsPerSecond })
			add(&merged.Dropped, top.Dropped, name, func(t api.Talker) float64 { return t.DropsPerSecond })
		}
		return r.isComplete()
	})
	if err != nil {
		return api.Top{}, err
	}
	merged.Missing = r.leftOut()
	return merged, nil
}

// PortUsage returns the fullest subscribers. A port that several relays saw counts once.
func (a *Agent) PortUsage(ctx context.Context, period time.Duration, count int) (api.PortUsage, error) {
	const addingUp = 20 * time.Second // a million subscribers take a few seconds
	ctx, cancel := context.WithTimeout(ctx, period+addingUp)
	defer cancel()
	var parts []api.PortUsage
	r, err := a.ask(ctx, call{Period: period, Count: count, Ports: true}, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			parts = append(parts, *cmp.Or(next.Ports, &api.PortUsage{}))
		}
		return r.isComplete()
	})
	if err != nil {
		return api.PortUsage{}, err
	}
	joined := ports.Join(parts, count)
	joined.Missing = append(joined.Missing, r.leftOut()...)
	return joined, nil
}

// Trace calls started once the relays are watching, with why any is not, and then see for each frame, until ctx ends.
func (a *Agent) Trace(
	ctx context.Context,
	t api.Trace,
	started func(leftOut []string),
	see func(describe.Event) error,
) (err error) {
	c := call{Period: time.Hour, Trace: &t}
	if end, hasEnd := ctx.Deadline(); hasEnd {
		c.Period = time.Until(end)
	}
	var waiting []describe.Event
	left := t.Count
	askedAt := time.Now()
	hasStarted := false
	_, errAsk := a.ask(ctx, c, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			for _, e := range next.Events {
				e.Relay = r.asked[next.From]
				waiting = append(waiting, e)
			}
		}
		if !hasStarted && (r.isComplete() || time.Since(askedAt) > min(answerWithin, c.Period/2)) {
			hasStarted = true
			started(r.leftOut())
		}
		slices.SortStableFunc(waiting, func(x, y describe.Event) int { return x.Time.Compare(y.Time) })
		for ; hasStarted && len(waiting) > 0 && left > 0 && err == nil; left-- {
			err = see(waiting[0])
			waiting = waiting[1:]
		}
		return left == 0 || err != nil
	})
	return cmp.Or(errAsk, err)
}

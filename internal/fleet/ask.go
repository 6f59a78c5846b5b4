package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"softwired/internal/api"
	"softwired/internal/control/workers/ports"
	"softwired/internal/control/workers/top"
	"softwired/internal/fleet/members"
	"softwired/internal/store/etcd"
)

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
	if err := a.mirror.InTouch(ctx); err != nil {
		return nil, err
	}
	var err error
	if c.Lease, err = a.mirror.Grant(ctx, members.SilentAfter); err != nil {
		return nil, etcd.Unconfirmed(err)
	}
	defer a.mirror.Revoke(ctx, c.Lease)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	id := rand.Text()
	box, replies := a.mailbox(id)
	go box.Run(ctx)
	r := newRoll(a.members)
	if c.Question != nil {
		delete(r.asked, c.Question.Asker)
	}
	if _, err := a.mirror.Commit(ctx, nil, a.calls.Put(id, c, c.Lease)); err != nil {
		return nil, etcd.Unconfirmed(err)
	}
	seen := map[string]bool{}
	renewed := time.Now()
	box.Changed.NotifyWithin(min(answerWithin, c.Period/2)) // when a trace starts without those who are late
	_ = box.Changed.Until(ctx, func() bool {                // the end of ctx is the usual end of a trace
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
func (r *roll) take(all map[string]etcd.Entry[reply], seen map[string]bool) (fresh []reply) {
	maps.DeleteFunc(all, func(name string, e etcd.Entry[reply]) bool {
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

// Top returns the first count of each list, with each subscriber's traffic at all relays added up.
func (a *Agent) Top(ctx context.Context, period time.Duration, count int) (api.Top, error) {
	ctx, cancel := context.WithTimeout(ctx, period+answerWithin)
	defer cancel()
	// One who is spread over the relays can lead the sum without leading at any.
	fromEach := max(count, min(4*count+20, 1000))
	tops := map[string]api.Top{}
	r, err := a.ask(ctx, call{Period: period, Count: fromEach}, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			tops[r.asked[next.From]] = *cmp.Or(next.Top, &api.Top{})
		}
		return r.isComplete()
	})
	if err != nil {
		return api.Top{}, err
	}
	sum := top.Sum(tops, period.Seconds(), count)
	sum.Missing = r.leftOut()
	return sum, nil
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
	see func(api.Event) error,
) (err error) {
	key, err := keyKind.GenerateKey()
	if err != nil {
		return err
	}
	c := call{Period: time.Hour, Trace: &sealedTrace{Trace: t, Key: key.PublicKey().Bytes()}}
	if end, hasEnd := ctx.Deadline(); hasEnd {
		c.Period = time.Until(end)
	}
	var waiting []api.Event
	left := t.Count
	askedAt := time.Now()
	hasStarted := false
	_, errAsk := a.ask(ctx, c, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			events, _ := unseal[[]api.Event](key, next.Events) // the first reply has none
			for _, e := range events {
				e.Relay = r.asked[next.From]
				waiting = append(waiting, e)
			}
		}
		if !hasStarted && (r.isComplete() || time.Since(askedAt) >= min(answerWithin, c.Period/2)) {
			hasStarted = true
			started(r.leftOut())
		}
		slices.SortStableFunc(waiting, func(x, y api.Event) int { return x.Time.Compare(y.Time) })
		for ; hasStarted && len(waiting) > 0 && left > 0 && err == nil; left-- {
			err = see(waiting[0])
			waiting = waiting[1:]
		}
		return left == 0 || err != nil
	})
	return cmp.Or(errAsk, err)
}

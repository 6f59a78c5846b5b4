package fleet

import (
	"context"
	"errors"
	"time"

	"softwired/internal/store/etcd"
)

// HandOver finds a relay that serves, so that this one may be drained. A record can be some seconds out of date,
// so each relay is asked.
func (a *Agent) HandOver(ctx context.Context, dryRun bool) (done func(), whyNot string) {
	const unknown = "this relay cannot tell whether another is healthy: "
	if !a.relay.Monitor.Health().Healthy {
		return func() {}, "" // it has no traffic to hand over
	}
	asking, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	var fit []string
	question := call{Health: true, Period: time.Millisecond, Count: 1}
	_, err := a.ask(asking, question, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			if !next.Unfit && next.From != a.members.Self().Instance {
				fit = append(fit, next.From)
			}
		}
		return r.isComplete()
	})
	if err != nil {
		return func() {}, unknown + err.Error()
	}
	done, err = a.members.StepAside(ctx, fit, dryRun)
	switch {
	case errors.Is(err, etcd.ErrNotMade):
		whyNot = "this is the last healthy relay of its cluster, so every subscriber would be cut off; " +
			"see softwired fleet status"
	case err != nil:
		whyNot = unknown + err.Error()
	}
	return done, whyNot
}

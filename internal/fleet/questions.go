package fleet

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/fleet/members"
)

// A question is for the other relays. The asker answers it for itself, and so needs no etcd for that.
// If it asks for nothing else, it asks for an overview.
type question struct {
	Asker string         `json:"asker"` // its instance
	Key   []byte         `json:"key"`   // for which the answers are sealed
	Watch *api.Watch     `json:"watch,omitempty"`
	Span  *api.Span      `json:"span,omitempty"`
	Past  []pastQuestion `json:"past,omitempty"`
}

func (a *Agent) answerQuestion(ctx context.Context, q *question) ([]byte, error) {
	switch {
	case q.Watch != nil:
		seen, _, err := a.relay.Watch(ctx, *q.Watch)
		if err != nil {
			return nil, err
		}
		return seal(q.Key, seen[0])
	case q.Span != nil:
		timeline, err := a.relay.Timeline(ctx, *q.Span)
		if err != nil {
			return nil, err
		}
		return seal(q.Key, timeline)
	case q.Past != nil:
		return seal(q.Key, a.answerPast(ctx, q.Past))
	}
	return seal(q.Key, a.relay.Overview(ctx).Relays[0])
}

// askOthers returns the other relays' answers by their names, and why any is left out. Each needs so long to answer.
func askOthers[T any](ctx context.Context, a *Agent, q question, takes time.Duration) (map[string]T, []string) {
	const notAsked = "the other relays were not asked, since "
	q.Asker = a.members.Self().Instance
	answers := map[string]T{}
	if a.mirror.Lost() > 0 {
		return answers, []string{notAsked + "etcd is away"}
	}
	if !slices.ContainsFunc(a.members.Live(), func(m members.Member) bool { return m.Instance != q.Asker }) {
		return answers, newRoll(a.members).missing
	}
	key, err := keyKind.GenerateKey()
	if err != nil {
		return answers, []string{notAsked + err.Error()}
	}
	q.Key = key.PublicKey().Bytes()
	ctx, cancel := context.WithTimeout(ctx, takes+answerWithin)
	defer cancel()
	// A relay of an earlier release takes the call for a top, which this makes brief.
	r, err := a.ask(ctx, call{Question: &q, Period: time.Millisecond, Count: 1}, func(r *roll, replies []reply) bool {
		for _, next := range replies {
			if answer, err := unseal[T](key, next.Answer); err == nil {
				answers[r.asked[next.From]] = answer
			} else if next.Error == "" {
				r.missing = append(r.missing, r.asked[next.From]+" runs a release that cannot answer")
			}
		}
		return r.isComplete()
	})
	if err != nil {
		return answers, []string{notAsked + err.Error()}
	}
	return answers, r.leftOut()
}

// Watch watches a subscriber at every relay at once.
func (a *Agent) Watch(ctx context.Context, w api.Watch) (seen []api.Sighting, leftOut []string, err error) {
	var own sync.WaitGroup
	own.Go(func() { seen, _, err = a.relay.Watch(ctx, w) })
	others, leftOut := askOthers[api.Sighting](ctx, a, question{Watch: &w}, w.Period)
	own.Wait()
	if err != nil && len(others) == 0 {
		return nil, nil, err
	}
	if err != nil {
		leftOut = append(leftOut, a.relay.Name()+": "+err.Error())
		seen = nil
	}
	for name, at := range others {
		at.Name = name
		seen = append(seen, at)
	}
	return seen, leftOut, nil
}

// Overview says how every relay is doing.
func (a *Agent) Overview(ctx context.Context) api.Overview {
	others, leftOut := askOthers[api.RelayOverview](ctx, a, question{}, 0)
	all := a.relay.Overview(ctx)
	all.Relays = slices.AppendSeq(all.Relays, maps.Values(others))
	slices.SortFunc(all.Relays, func(x, y api.RelayOverview) int { return cmp.Compare(x.Name, y.Name) })
	all.Missing = leftOut
	return all
}

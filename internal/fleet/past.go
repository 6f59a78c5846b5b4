package fleet

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
)

// A pastQuestion has a hash of the asker's own answer, so that a relay which agrees need send nothing.
type pastQuestion struct {
	Query   string `json:"q"`
	At      string `json:"at"`
	IsWhole bool   `json:"whole,omitempty"`
	Known   string `json:"known,omitempty"`
}

// A pastAnswer is another relay's, where it knows and says something else than the asker.
type pastAnswer struct {
	Index   int
	Holders []api.Holder
	Kind    api.Kind
	Refusal string
}

// verdictOf says in words whom an answer names. It is empty if the relay does not know.
func verdictOf(q *api.Question) string {
	switch api.KindOf(q.Err) {
	case 0:
	case api.NotFound:
		return "nobody"
	case api.Invalid:
		return "that the question cannot be answered (" + q.Err.Error() + ")"
	default:
		return ""
	}
	var names []string
	for i := range q.Holders {
		h := &q.Holders[i]
		access, _ := h.Access()
		name := fmt.Sprintf("%s with %s", access, h.Address().Addr())
		if h.Customer != "" {
			name += fmt.Sprintf(" (%q)", h.Customer)
		}
		names = append(names, name)
	}
	return strings.Join(names, " and ")
}

func hashOf(verdict string) string {
	sum := sha256.Sum256([]byte(verdict))
	return hex.EncodeToString(sum[:6])
}

func (a *Agent) answerPast(ctx context.Context, asked []pastQuestion) (answers []pastAnswer) {
	questions := make([]api.Question, len(asked))
	for i, q := range asked {
		questions[i] = api.Question{Query: q.Query, At: q.At, IsWhole: q.IsWhole}
	}
	a.relay.AskPast(ctx, questions)
	for i := range questions {
		q := &questions[i]
		if verdict := verdictOf(q); verdict == "" || hashOf(verdict) == asked[i].Known {
			continue
		}
		answer := pastAnswer{Index: i, Holders: q.Holders, Kind: api.KindOf(q.Err)}
		if q.Err != nil {
			answer.Refusal = fmt.Sprintf("%.500s", q.Err)
		}
		answers = append(answers, answer)
	}
	return answers
}

// AskPast answers from the histories of all relays. One that knows is enough, unless another says something else.
func (a *Agent) AskPast(ctx context.Context, questions []api.Question) {
	atATime := 1024 // whose answers fit one value of etcd's
	if len(questions) > 0 && questions[0].IsWhole {
		atATime = 64
	}
	a.relay.AskPast(ctx, questions)
	for part := range slices.Chunk(questions, atATime) {
		asked := make([]pastQuestion, len(part))
		for i := range part {
			asked[i] = pastQuestion{part[i].Query, part[i].At, part[i].IsWhole, hashOf(verdictOf(&part[i]))}
		}
		others, leftOut := askOthers[[]pastAnswer](ctx, a, question{Past: asked}, 0)
		reconcile(part, a.relay.Name(), others, leftOut)
	}
}

// Timeline has every change that any relay knows of.
func (a *Agent) Timeline(ctx context.Context, q api.Span) (api.Timeline, error) {
	const searching = time.Minute
	timeline, err := a.relay.Timeline(ctx, q)
	if err != nil {
		return nil, err
	}
	others, _ := askOthers[api.Timeline](ctx, a, question{Span: &q}, searching)
	for _, other := range others {
		for port, changes := range other {
			timeline[port] = append(timeline[port], changes...)
		}
	}
	return timeline, nil
}

// reconcile changes a relay's own answers by those of the others.
func reconcile(own []api.Question, name string, others map[string][]pastAnswer, leftOut []string) {
	sources := map[int]string{} // of the answers that another relay gave
	disputes := map[int]error{}
	for _, other := range slices.Sorted(maps.Keys(others)) {
		for _, answer := range others[other] {
			if answer.Index < 0 || answer.Index >= len(own) {
				continue
			}
			q := &own[answer.Index]
			theirs := api.Question{Query: q.Query, At: q.At, Holders: answer.Holders}
			if answer.Kind != 0 {
				theirs.Err = &api.Error{Kind: answer.Kind, Message: answer.Refusal}
			}
			switch known := verdictOf(q); {
			case known == "":
				*q = theirs
				sources[answer.Index] = other
			case known != verdictOf(&theirs) && (api.KindOf(q.Err) != api.Invalid || answer.Kind != api.Invalid):
				disputes[answer.Index] = api.Errorf(api.Unknown,
					"unknown: the relays disagree: %s says %s, and %s says %s",
					cmp.Or(sources[answer.Index], name), known, other, verdictOf(&theirs))
			}
		}
	}
	for i := range own {
		q := &own[i]
		if disputes[i] != nil {
			q.Holders = nil
			q.Err = disputes[i]
		} else if api.KindOf(q.Err) == api.Unknown && len(leftOut) > 0 {
			q.Err = fmt.Errorf("%w; another relay may know, but %s", q.Err, strings.Join(leftOut, ", and "))
		}
	}
}

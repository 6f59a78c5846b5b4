package report

import (
	"slices"

	"softwired/internal/api"
)

// batchSize is how many rows share one request to the relay.
const batchSize = 1024

// A batch is some rows and their questions. A row's next question may depend on the answer to its last. So each row is
// gone through from its start, until it asks nothing new.
type batch struct {
	ask       Ask
	rows      []batchRow
	questions []api.Question
	answered  int // of the questions
}

type batchRow struct {
	cells     []string
	line      int
	questions []int // their indexes
	isWaiting bool
	verdict
}

// add adds a row. One that has no outcome yet is to be answered.
func (b *batch) add(cells []string, line int, v verdict) {
	b.rows = append(b.rows, batchRow{cells: slices.Clone(cells), line: line, isWaiting: v.outcome == "", verdict: v})
}

func (b *batch) answer(c *heading, options Options) error {
	b.questions = b.questions[:0]
	for b.answered = 0; ; {
		for i := range b.rows {
			if r := &b.rows[i]; r.isWaiting {
				r.isWaiting = false
				r.verdict = c.answer(r.cells, options, func(query, at string) verdict { return b.find(r, query, at) })
			}
		}
		if b.answered == len(b.questions) {
			return nil
		}
		if err := b.ask(b.questions[b.answered:]); err != nil {
			return err
		}
		b.answered = len(b.questions)
	}
}

func verdictOf(q *api.Question) verdict {
	if q.Err != nil {
		return verdict{outcome: OutcomeOf(q.Err), why: q.Err}
	}
	return verdict{holder: new(q.Holders[0]), outcome: Found}
}

// find returns the answer to a question of a row's. If there is none yet, the row has to wait for it.
func (b *batch) find(r *batchRow, query, at string) verdict {
	for _, i := range r.questions {
		if q := &b.questions[i]; q.Query == query && q.At == at && i < b.answered {
			return verdictOf(q)
		}
	}
	r.isWaiting = true
	r.questions = append(r.questions, len(b.questions))
	b.questions = append(b.questions, api.Question{Query: query, At: at})
	return verdict{}
}

package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/sys/textfile"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/report"
	"softwired/internal/tools/lookup/sessions"
)

// lookups prints the answers to some queries.
type lookups struct {
	out           io.Writer
	json          bool
	query         func(string) ([]api.Holder, error)
	records       *sessions.Files
	asked, missed int
	unanswered    int // of the missed, for another reason than that nobody held it
}

func (l *lookups) run(cmd *cobra.Command, args []string) (err error) {
	switch {
	case len(args) == 1 && args[0] != "-":
		if err := l.name([]string{args[0]}); err != nil {
			return err
		}
		return l.answer(args[0])
	case len(args) == 0 && cmd.InOrStdin() == os.Stdin && isTerminal(os.Stdin):
		return fmt.Errorf("there is no query; give one, such as 192.0.2.18:1232, or - to type several")
	case len(args) > 1:
		err = l.answerLines(strings.NewReader(strings.Join(args, "\n")))
	default:
		err = l.answerLines(cmd.InOrStdin())
	}
	if err == nil && l.missed > 0 {
		err = fmt.Errorf("%d of %d queries found nobody", l.missed, l.asked)
	}
	if l.unanswered > 0 {
		err = fmt.Errorf("of %d queries, %d found nobody and %d could not be answered",
			l.asked, l.missed-l.unanswered, l.unanswered)
	}
	return err
}

// answerLines prints a refusal in its query's place, so that the output lines up with the input.
func (l *lookups) answerLines(in io.Reader) error {
	if l.records.Paths != nil { // the records are read once, for all
		var text bytes.Buffer
		var queries []string
		err := textfile.List(io.TeeReader(in, &text), func(_ int, query string) error {
			queries = append(queries, query)
			return nil
		})
		if err := cmp.Or(err, l.name(queries)); err != nil {
			return err
		}
		in = &text
	}
	return textfile.List(in, func(number int, query string) error {
		err := l.answer(query)
		if err == nil {
			return nil
		}
		if errors.As(err, new(noAnswer)) {
			return fmt.Errorf("line %d and those after it were not answered: %w", number, err)
		}
		if outcome := report.OutcomeOf(err); outcome == report.Unknown || outcome == report.Unreadable {
			l.unanswered++
		}
		l.missed++
		if errors.As(err, new(unnamed)) { // its answer is printed, with the reason
			l.unanswered++
			return nil
		}
		if l.json {
			return printJSON(l.out, map[string]any{"query": query, "line": number, "error": err.Error()})
		}
		_, err = fmt.Fprintf(l.out, "%s (line %d): %v\n", plain(query), number, err)
		return err
	})
}

func (l *lookups) answer(query string) error {
	l.asked++
	if l.asked > 1 && !l.json {
		fmt.Fprintln(l.out)
	}
	answers, errQuery := l.query(query)
	var err error
	for i := 0; i < len(answers) && err == nil; i++ {
		if l.json {
			err = printJSON(l.out, answers[i])
		} else {
			_, err = io.WriteString(l.out, lookup.Text(&answers[i]))
		}
	}
	return cmp.Or(err, errQuery)
}

// An unnamed is why the records name no customer for a holder.
type unnamed struct{ error }

// name answers some queries ahead, and adds their customers from the records, if there are any.
func (l *lookups) name(queries []string) error {
	if l.records.Paths == nil {
		return nil
	}
	answers := map[string]*api.Question{}
	var holders []*api.Holder
	var owners []*api.Question
	for _, query := range queries {
		q := &api.Question{}
		answers[query] = q
		q.Holders, q.Err = l.query(query)
		for i := range q.Holders {
			holders = append(holders, &q.Holders[i])
			owners = append(owners, q)
		}
	}
	doubts, err := l.records.Name(holders)
	for i, doubt := range doubts {
		if doubt != nil {
			owners[i].Err = unnamed{fmt.Errorf("unknown: nobody can be named: %w", doubt)}
		}
	}
	l.query = func(query string) ([]api.Holder, error) { return answers[query].Holders, answers[query].Err }
	return err
}

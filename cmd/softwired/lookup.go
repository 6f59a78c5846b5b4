package main

import (
	"bufio"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/config"
	"softwired/internal/lookup"
	"softwired/internal/lookup/report"
	"softwired/internal/mgmt"
	"softwired/internal/textfile"
)

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup [QUERY...]",
		Short: "Find who holds an address and port, or what a prefix gets",
		Long: "Find who holds an address and port, or what a prefix gets.\n" +
			"With no query, or -, it reads one from each line of standard input. " +
			"It exits 1 if nobody holds one of them.",
		Example: "  softwired lookup --config relay.toml 192.0.2.18:1232\n" +
			"  softwired lookup --config relay.toml --json 2001:db8:12:3400::/56\n" +
			"  softwired lookup --at '2026-12-22 21:03' 192.0.2.18:1232\n" +
			"  softwired lookup --csv report.csv >answered.csv",
	}
	asJSON := cmd.Flags().Bool("json", false, "print a line of JSON for each answer")
	path := configFlag(cmd)
	socket := cmd.Flags().StringP("socket", "s", "",
		"ask the relay at this `socket`, which knows run-time bindings too")
	at := cmd.Flags().String("at", "",
		"ask who held it at this `time`, in ISO 8601 or Unix seconds; with no zone it is UTC")
	reportPath := cmd.Flags().String("csv", "",
		"answer each row of the abuse report in this `file`, or of - for standard input")
	cmd.MarkFlagsMutuallyExclusive("config", "socket")
	cmd.MarkFlagsMutuallyExclusive("csv", "json")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		l := lookups{out: cmd.OutOrStdout(), json: *asJSON}
		if cmd.Flags().Changed("at") || cmd.Flags().Changed("csv") {
			ask, done, err := openPast(cmd, *path, *socket)
			if err != nil {
				return err
			}
			defer done()
			if cmd.Flags().Changed("csv") {
				return answerReport(cmd, args, *reportPath, *at, ask)
			}
			if _, err := lookup.ParseTime(*at); err != nil {
				return fmt.Errorf("--at: %w", err)
			}
			l.query = func(q string) ([]lookup.Answer, error) { return ask(q, *at) }
			return l.run(cmd, args)
		}
		if *socket != "" {
			client := mgmt.NewClient(*socket)
			l.query = func(q string) (answers []lookup.Answer, err error) {
				err = client.Call(cmd.Context(), "GET", "/v1/lookup", url.Values{"query": {q}}, nil, &answers)
				return answers, err
			}
			return l.run(cmd, args)
		}
		c, err := config.Load(*path)
		if err != nil {
			return err
		}
		l.query = func(q string) ([]lookup.Answer, error) { return lookup.Query(c.Table, q) }
		return l.run(cmd, args)
	}
	return cmd
}

type lookups struct {
	out           io.Writer
	json          bool
	query         func(string) ([]lookup.Answer, error)
	asked, missed int
	unanswered    int // of the missed, for another reason than that nobody held it
}

func (l *lookups) run(cmd *cobra.Command, args []string) (err error) {
	switch {
	case len(args) == 1 && args[0] != "-":
		return l.answer(args[0])
	case len(args) == 0 && cmd.InOrStdin() == os.Stdin && isTerminal(os.Stdin):
		return fmt.Errorf("there is no query; give one, such as 192.0.2.18:1232, or - to type several")
	case len(args) > 1:
		err = l.answerLines(strings.NewReader(strings.Join(args, "\n")))
	default:
		err = l.answerLines(textfile.Decode(cmd.InOrStdin()))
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
	lines := bufio.NewScanner(in)
	number := 1
	for ; lines.Scan(); number++ {
		query := strings.TrimSpace(lines.Text())
		if query == "" || query[0] == '#' {
			continue
		}
		err := l.answer(query)
		if err == nil {
			continue
		}
		if outcome := outcomeOf(err); outcome == report.Unknown || outcome == report.Unreadable {
			l.unanswered++
		}
		l.missed++
		if !l.json {
			fmt.Fprintf(l.out, "%s (line %d): %v\n", plain(query), number, err)
		} else if err := printJSON(l.out, map[string]any{
			"query": query, "line": number, "error": err.Error(),
		}); err != nil {
			return err
		}
	}
	if lines.Err() != nil {
		return fmt.Errorf("standard input: line %d: %w; give one query on each line", number, lines.Err())
	}
	return nil
}

func (l *lookups) answer(query string) error {
	l.asked++
	if l.asked > 1 && !l.json {
		fmt.Fprintln(l.out)
	}
	answers, err := l.query(query)
	for i := 0; i < len(answers) && err == nil; i++ {
		if l.json {
			err = printJSON(l.out, answers[i])
		} else {
			_, err = io.WriteString(l.out, answers[i].Text())
		}
	}
	return err
}

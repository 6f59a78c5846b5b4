package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/overrides"
	"softwired/internal/sys/textfile"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/report"
	"softwired/internal/tools/lookup/timestamp"
	"softwired/rules"
)

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup [QUERY...]",
		Short: "Find who holds an address and port, or what a prefix or a customer has",
		Long: "Find who holds an address and port, or what a prefix or a customer has, with any block or limit.\n" +
			"It asks the config's relay if that is running, and otherwise reads the file and its state_dir.\n" +
			"With no query, or -, it reads one from each line of standard input. " +
			"It exits 1 if nobody holds one of them.",
		Example: "  softwired lookup --config relay.toml 192.0.2.18:1232\n" +
			"  softwired lookup --config relay.toml --json 2001:db8:12:3400::/56\n" +
			"  softwired lookup --at '2026-12-22 21:03' --zone Europe/Berlin 192.0.2.18:1232\n" +
			"  softwired lookup --csv report.csv >answered.csv",
	}
	asJSON := cmd.Flags().Bool("json", false, "print a line of JSON for each answer")
	path := configFlag(cmd)
	socket := cmd.Flags().StringP("socket", "s", "", "ask the relay at this `socket`")
	fileOnly := cmd.Flags().Bool("file-only", false, "read the config even if its relay is running, as to try an edit")
	at := cmd.Flags().String("at", "", "ask who held it at this `time`, such as 2026-12-22T21:03:00Z")
	zone := cmd.Flags().String("zone", "", "the `zone` of times that name none, such as UTC, +01:00 or Europe/Berlin")
	reportPath := cmd.Flags().String("csv", "",
		"answer each row of the abuse report in this `file`, or of - for standard input")
	columns := cmd.Flags().StringToString("columns", nil,
		"the `names` of the report's columns, as in time=seen,ip=host,port=sport; also date, zone and protocol")
	cmd.Flags().Lookup("columns").DefValue = ""
	target := targetFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("config", "socket")
	for _, other := range []string{"url", "socket", "at", "csv"} {
		cmd.MarkFlagsMutuallyExclusive("file-only", other)
	}
	cmd.MarkFlagsMutuallyExclusive("csv", "json")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		l := lookups{out: cmd.OutOrStdout(), json: *asJSON}
		if len(*columns) > 0 && !cmd.Flags().Changed("csv") {
			return errors.New("--columns names the columns of a report; give that with --csv")
		}
		var named *mgmt.Client
		if *socket != "" {
			named = localClient(*socket)
		} else if target.isRemote() {
			var err error
			if named, err = target.client(); err != nil {
				return err
			}
		}
		find := func() (*mgmt.Client, error) {
			if named != nil {
				return named, nil
			}
			return relayOf(cmd, *path)
		}
		if cmd.Flags().Changed("at") || cmd.Flags().Changed("csv") {
			past := &pastSource{find: find, path: *path}
			defer past.close()
			if err := past.open(); err != nil {
				return err
			}

			if cmd.Flags().Changed("csv") {
				options := report.Options{At: *at, Zone: *zone, Columns: *columns}
				return answerReport(cmd, args, *reportPath, options, past.askAll)
			}
			when, err := timestamp.Restate(*at, "", *zone)
			if err != nil {
				return fmt.Errorf("--at: %w", err)
			}
			l.query = func(q string) ([]api.Holder, error) { return past.ask(q, when) }
			return l.run(cmd, args)
		}
		var why error
		if !*fileOnly {
			var client *mgmt.Client
			if client, why = find(); why == nil {
				l.query = func(q string) ([]api.Holder, error) { return askRelay(client, url.Values{"query": {q}}) }
				return l.run(cmd, args)
			}
		}
		c, err := config.Load(*path)
		if err != nil {
			return err
		}
		if c.SharesConfig && c.Shared == nil {
			return fmt.Errorf("%s has shared_config, and no copy of that can be read; run as root, or give --url",
				c.Path)
		}
		now := lookup.Present{Table: c.Table}
		if stored, err := state.Open(c.StateDir); err == nil && c.CE == nil && !*fileOnly {
			now.Overrides, _ = overrides.FindStored(stored) // those that can be read
		}
		l.query = now.Query
		if c.CE == nil && slices.ContainsFunc(c.Domains, func(d rules.Domain) bool { return d.Mode.HasBindings() }) {
			if *fileOnly {
				fmt.Fprintf(cmd.ErrOrStderr(), "note: only the file %s was read, since --file-only says so, "+
					"so bindings that were made at run time are not known\n", c.Path)
			} else {
				fmt.Fprintf(cmd.ErrOrStderr(), "note: this is from %s and its state_dir, since %v\n", c.Path, why)
				l.query = lookup.WithStored(now, c.StateDir)
			}
		}
		return l.run(cmd, args)
	}
	return cmd
}

var errNotRunning = errors.New("its relay is not running")

// relayOf returns a client of the relay that runs a config, or says why there is none. If no config was named,
// the relay at the usual socket will do.
func relayOf(cmd *cobra.Command, path string) (*mgmt.Client, error) {
	isNamed := cmd.Flags().Changed("config")
	socket := usualSocket()
	if isNamed {
		socket, _ = config.SocketOf(path) // whoever reads the file reports its mistakes
	}
	client := localClient(socket)
	var status api.Status
	ctx, cancel := context.WithTimeout(cmd.Context(), time.Minute) // one that is starting has its socket early
	defer cancel()
	err := client.Call(ctx, "GET", "/v1/status", nil, nil, &status)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, errors.New("its relay may be asked only by root")
	case err != nil || status.Generation == 0:
		return nil, errNotRunning
	case isNamed && status.Config != "" && !isSameFile(status.Config, path): // configs that name no socket share one
		return nil, errNotRunning
	}
	return client, nil
}

func isSameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}

// A noAnswer is a failure of the relay, or of the way to it. It says nothing of who holds what.
type noAnswer struct{ error }

func askRelay(client *mgmt.Client, query url.Values) (answers []api.Holder, err error) {
	err = client.Call(context.Background(), "GET", "/v1/lookup", query, nil, &answers)
	if err != nil && report.OutcomeOf(err) == "" {
		return nil, noAnswer{err}
	}
	return answers, err
}

type lookups struct {
	out           io.Writer
	json          bool
	query         func(string) ([]api.Holder, error)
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
	answers, err := l.query(query)
	for i := 0; i < len(answers) && err == nil; i++ {
		if l.json {
			err = printJSON(l.out, answers[i])
		} else {
			_, err = io.WriteString(l.out, lookup.Text(&answers[i]))
		}
	}
	return err
}

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/overrides"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/report"
	"softwired/internal/tools/lookup/sessions"
	"softwired/internal/tools/lookup/timestamp"
	"softwired/rules"
)

// A lookupCommandLine is the flags of lookup.
type lookupCommandLine struct {
	cmd                           *cobra.Command
	asJSON, fileOnly              bool
	path                          *string
	socket, at, from, until, zone string
	report                        string
	columns                       map[string]string
	records                       *sessions.Files
	target                        *target
}

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup [QUERY...]",
		Short: "Find who holds an address and port, or what a prefix or a customer has",
		Long: "Find who holds an address and port, or what a prefix or a customer has, with any block or limit.\n" +
			"It asks the config's relay if that is running, and otherwise reads the file and its state_dir.\n" +
			"With no query, or -, it reads one from each line of standard input. " +
			"It exits 1 if nobody holds one of them.",
		Example: "  softwired lookup --config relay.toml 192.0.2.18:1232\n" +
			"  softwired lookup --at '2026-12-22 21:03' --zone Europe/Berlin 192.0.2.18:1232\n" +
			"  softwired lookup --csv report.csv --sessions radacct.csv >answered.csv",
	}
	c := &lookupCommandLine{cmd: cmd, path: configFlag(cmd), records: sessionFlags(cmd)}
	flags := cmd.Flags()
	flags.BoolVar(&c.asJSON, "json", false, "print a line of JSON for each answer")
	flags.StringVarP(&c.socket, "socket", "s", "", "ask the relay at this `socket`")
	flags.BoolVar(&c.fileOnly, "file-only", false, "read the config even if its relay is running, as to try an edit")
	flags.StringVar(&c.at, "at", "", "ask who held it at this `time`, such as 2026-12-22T21:03:00Z")
	flags.StringVar(&c.from, "from", "", "list every holder, or all that was held, from this `time`")
	flags.StringVar(&c.until, "until", "", "with --from: until this `time` (default now)")
	flags.StringVar(&c.zone, "zone", "", "the `zone` of times that name none, such as UTC, +01:00 or Europe/Berlin")
	flags.StringVar(&c.report, "csv", "",
		"answer each row of the abuse report in this `file`, or of - for standard input")
	flags.StringToStringVar(&c.columns, "columns", nil,
		"the `names` of the report's columns, as in time=seen,ip=host,port=sport; also date, zone and protocol")
	flags.Lookup("columns").DefValue = ""
	c.target = targetFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("config", "socket")
	for _, other := range []string{"url", "socket", "at", "csv", "from"} {
		cmd.MarkFlagsMutuallyExclusive("file-only", other)
	}
	cmd.MarkFlagsMutuallyExclusive("csv", "json")
	cmd.MarkFlagsMutuallyExclusive("from", "at")
	cmd.MarkFlagsMutuallyExclusive("from", "csv")
	cmd.RunE = func(_ *cobra.Command, args []string) error { return c.run(args) }
	return cmd
}

func sessionFlags(cmd *cobra.Command) *sessions.Files {
	records := &sessions.Files{}
	cmd.Flags().StringArrayVar(&records.Paths, "sessions", nil,
		"name the customers from this `file` or folder of Kea's leases or of RADIUS accounting; may be repeated")
	cmd.Flags().StringVar(&records.Zone, "sessions-zone", "", "the `zone` of their times that name none")
	return records
}

func (c *lookupCommandLine) run(args []string) (err error) {
	isGiven := c.cmd.Flags().Changed
	switch {
	case len(c.columns) > 0 && !isGiven("csv"):
		return errors.New("--columns names the columns of a report; give that with --csv")
	case isGiven("until") && !isGiven("from"):
		return errors.New("--until needs --from")
	}
	c.records.Zone = cmp.Or(c.records.Zone, c.zone)
	if err := c.records.Check(); err != nil {
		return err
	}
	l := lookups{out: c.cmd.OutOrStdout(), json: c.asJSON, records: c.records}
	if !isGiven("at") && !isGiven("csv") && !isGiven("from") {
		if l.query, err = c.present(); err != nil {
			return err
		}
		return l.run(c.cmd, args)
	}
	past := &pastSource{find: c.findRelay, path: *c.path}
	defer past.close()
	if err := past.open(); err != nil {
		return err
	}
	switch {
	case isGiven("from"):
		return c.answerSpan(past, args)
	case isGiven("csv"):
		options := report.Options{At: c.at, Zone: c.zone, Columns: c.columns}
		if c.records.Paths != nil {
			options.Name = c.records.Name
		}
		return answerReport(c.cmd, args, c.report, options, past.askAll)
	}
	when, err := timestamp.Restate(c.at, "", c.zone)
	if err != nil {
		return fmt.Errorf("--at: %w", err)
	}
	moments, _ := timestamp.Moments(when)
	l.query = func(q string) ([]api.Holder, error) {
		holders, err := past.ask(q, when)
		for i := range holders {
			holders[i].MayBeAt(moments...)
		}
		return holders, err
	}
	return l.run(c.cmd, args)
}

// A badTarget is a mistake in the flags that name a relay. No file may answer in that relay's place.
type badTarget struct{ error }

// findRelay returns the relay that the flags name, or else that of the config.
func (c *lookupCommandLine) findRelay() (*mgmt.Client, error) {
	switch {
	case c.socket != "":
		return localClient(c.socket), nil
	case !c.target.isRemote():
		return relayOf(c.cmd, *c.path)
	}
	client, err := c.target.client()
	if err != nil {
		return nil, badTarget{err}
	}
	return client, nil
}

// present returns what answers queries about now.
func (c *lookupCommandLine) present() (func(string) ([]api.Holder, error), error) {
	var why error
	if !c.fileOnly {
		var client *mgmt.Client
		if client, why = c.findRelay(); why == nil {
			return func(q string) ([]api.Holder, error) { return askRelay(client, url.Values{"query": {q}}) }, nil
		} else if errors.As(why, new(badTarget)) {
			return nil, why
		}
	}
	loaded, err := loadWhole(*c.path)
	if err != nil {
		return nil, err
	}
	now := lookup.Present{Table: loaded.Table}
	if stored, err := state.Open(loaded.StateDir); err == nil && loaded.CE == nil && !c.fileOnly {
		now.Overrides, _ = overrides.FindStored(stored) // those that can be read
	}
	switch {
	case loaded.CE != nil || !hasBindings(loaded.Domains):
	case c.fileOnly:
		fmt.Fprintf(c.cmd.ErrOrStderr(), "note: only the file %s was read, since --file-only says so, "+
			"so bindings that were made at run time are not known\n", loaded.Path)
	default:
		fmt.Fprintf(c.cmd.ErrOrStderr(), "note: this is from %s and its state_dir, since %v\n", loaded.Path, why)
		return lookup.WithStored(now, loaded.StateDir), nil
	}
	return now.Query, nil
}

func hasBindings(domains []rules.Domain) bool {
	return slices.ContainsFunc(domains, func(d rules.Domain) bool { return d.Mode.HasBindings() })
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

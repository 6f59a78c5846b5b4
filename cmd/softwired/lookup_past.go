package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/bindings/history"
	"softwired/internal/bindings/store"
	"softwired/internal/config"
	"softwired/internal/lookup"
	"softwired/internal/lookup/report"
	"softwired/internal/mgmt"
	"softwired/internal/textfile"
)

type askPast func(query, at string) ([]lookup.Answer, error)

type pastFunc func(ip netip.Addr, port int, at time.Time) (history.Moment, error)

func (f pastFunc) At(ip netip.Addr, port int, at time.Time) (history.Moment, error) {
	return f(ip, port, at)
}

// openPast asks the relay, or if the config's relay is not running, reads its files.
func openPast(cmd *cobra.Command, path, socket string) (ask askPast, done func(), err error) {
	if socket == "" {
		c, err := config.Load(path)
		if err != nil {
			return nil, nil, err
		}
		conn, err := net.Dial("unix", c.Socket)
		if err != nil && !errors.Is(err, os.ErrPermission) {
			return readPast(c)
		}
		if err == nil {
			conn.Close()
		}
		socket = c.Socket
	}
	client := mgmt.NewClient(socket)
	return func(query, at string) (answers []lookup.Answer, err error) {
		err = client.Call(cmd.Context(), "GET", "/v1/lookup", url.Values{"query": {query}, "at": {at}}, nil, &answers)
		return answers, err
	}, func() {}, nil
}

func readPast(c *config.Config) (ask askPast, done func(), err error) {
	s, err := store.Open(c.StateDir)
	if err != nil {
		return nil, nil, err
	}
	past := pastFunc(func(netip.Addr, int, time.Time) (history.Moment, error) {
		return history.Moment{}, api.Errorf(api.Unknown,
			"unknown: no relay has kept a history in %s; ask a relay with --socket", c.StateDir)
	})
	done = s.Close
	if h, err := history.Open(c.StateDir, s, c.History, false); err == nil {
		past = func(ip netip.Addr, port int, at time.Time) (history.Moment, error) {
			return h.At(ip, port, at, time.Now())
		}
		done = func() {
			h.Close()
			s.Close()
		}
	} else if !errors.Is(err, os.ErrNotExist) {
		s.Close()
		return nil, nil, err
	}
	return func(query, at string) ([]lookup.Answer, error) { return lookup.QueryAt(past, query, at) }, done, nil
}

// outcomeOf returns none for a failure that has nothing to do with the question.
func outcomeOf(err error) report.Outcome {
	if err == nil {
		return report.Found
	}
	outcomes := map[api.Kind]report.Outcome{
		api.NotFound: report.Nobody,
		api.Unknown:  report.Unknown,
		api.Invalid:  report.Unreadable,
	}
	return outcomes[api.KindOf(err)]
}

func answerReport(cmd *cobra.Command, args []string, path, at string, ask askPast) error {
	if len(args) > 0 {
		return errors.New("--csv takes its queries from the file; leave out the others")
	}
	in := cmd.InOrStdin()
	name := "standard input"
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return textfile.Explain(path, err)
		}
		defer file.Close()
		in, name = file, path
	}
	counts, err := report.Answer(cmd.OutOrStdout(), in, at,
		func(query, at string) ([]lookup.Answer, report.Outcome, error) {
			answers, err := ask(query, at)
			return answers, outcomeOf(err), err
		})
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	var parts []string
	for _, outcome := range []report.Outcome{report.Nobody, report.Unknown, report.Unreadable} {
		if n := counts[outcome]; n > 0 {
			parts = append(parts, fmt.Sprint(n, " ", map[report.Outcome]string{
				report.Nobody:     "found nobody",
				report.Unknown:    "unknown to the history",
				report.Unreadable: "could not be read",
			}[outcome]))
		}
	}
	if len(parts) > 0 {
		return fmt.Errorf("%s: %s found a holder, %s; the column holder_note says why",
			name, counted(counts[report.Found], "row"), strings.Join(parts, ", "))
	}
	return nil
}

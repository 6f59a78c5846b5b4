package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
	"softwired/internal/store/boltfile"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/report"
)

// A pastSource asks a config's relay, or while that is not running, reads its files.
type pastSource struct {
	find func() (*mgmt.Client, error)
	path string

	client *mgmt.Client
	files  *lookup.Files
}

func (p *pastSource) open() (err error) {
	for range 3 { // a relay may start at any moment
		p.close()
		if p.client, err = p.find(); err == nil {
			return nil
		}
		c, errConfig := config.Load(p.path)
		if errConfig != nil {
			return errConfig
		}
		p.files, err = lookup.OpenFiles(c.StateDir, c.History)
		if errors.Is(err, boltfile.ErrInUse) { // the relay has another config, or is still starting
			p.client = mgmt.NewClient(c.Socket)
			return nil
		}
		if !errors.Is(err, lookup.ErrChanged) {
			break
		}
	}
	return err
}

func (p *pastSource) close() {
	if p.files != nil {
		p.files.Close()
		p.files = nil
	}
}

func (p *pastSource) ask(query, at string) ([]api.Holder, error) {
	for p.files != nil {
		answers, err := lookup.QueryAt(p.files, query, at)
		if !errors.Is(err, lookup.ErrChanged) {
			return answers, err
		}
		if err := p.open(); err != nil {
			return nil, err
		}
	}
	return askRelay(p.client, url.Values{"query": {query}, "at": {at}})
}

func (p *pastSource) askAll(questions []api.Question) error {
	for p.files != nil {
		lookup.QueryAll(p.files, questions)
		if !slices.ContainsFunc(questions, func(q api.Question) bool { return errors.Is(q.Err, lookup.ErrChanged) }) {
			return nil
		}
		if err := p.open(); err != nil {
			return err
		}
	}
	return p.client.Ask(context.Background(), questions)
}

func answerReport(cmd *cobra.Command, args []string, path string, options report.Options, ask report.Ask) error {
	for kind := range options.Columns {
		if !slices.Contains(report.ColumnKinds, kind) {
			return fmt.Errorf("--columns: %q is no kind of column; use %s",
				kind, strings.Join(report.ColumnKinds, ", "))
		}
	}
	if len(args) > 0 {
		return errors.New("--csv takes its queries from the file; leave out the others")
	}
	in, name, err := openInput(cmd, path)
	if err != nil {
		return err
	}
	defer in.Close()
	bar := progressBeside(cmd, sizeOf(path), "answering")
	defer bar.erase()
	counts, err := report.Answer(cmd.OutOrStdout(), io.TeeReader(in, bar), options, ask)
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

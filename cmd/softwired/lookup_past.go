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
		if p.client, err = p.find(); err == nil || errors.As(err, new(badTarget)) {
			return err
		}
		c, errConfig := config.Load(p.path)
		if errConfig != nil {
			return errConfig
		}
		p.files, err = lookup.OpenFiles(c.StateDir, c.History)
		if errors.Is(err, boltfile.ErrInUse) { // the relay has another config, or is still starting
			p.client = localClient(c.Socket)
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

// fromFiles calls read, which returns lookup.ErrChanged if it must be called again, while there is no relay to ask.
// It reports whether that has answered.
func (p *pastSource) fromFiles(read func() error) (isAnswered bool, _ error) {
	for p.files != nil {
		if err := read(); !errors.Is(err, lookup.ErrChanged) {
			return true, err
		}
		if err := p.open(); err != nil {
			return true, err
		}
	}
	return false, nil
}

func (p *pastSource) ask(query, at string) (answers []api.Holder, _ error) {
	isAnswered, err := p.fromFiles(func() (err error) {
		answers, err = lookup.QueryAt(p.files, query, at)
		return err
	})
	if isAnswered {
		return answers, err
	}
	return askRelay(p.client, url.Values{"query": {query}, "at": {at}})
}

func (p *pastSource) askAll(questions []api.Question) error {
	isAnswered, err := p.fromFiles(func() error {
		lookup.QueryAll(p.files, questions)
		if slices.ContainsFunc(questions, func(q api.Question) bool { return errors.Is(q.Err, lookup.ErrChanged) }) {
			return lookup.ErrChanged
		}
		return nil
	})
	if isAnswered {
		return err
	}
	return p.client.Ask(context.Background(), questions)
}

func answerReport(cmd *cobra.Command, args []string, path string, options report.Options, ask report.Ask) error {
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
				report.Unknown:    "unknown",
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

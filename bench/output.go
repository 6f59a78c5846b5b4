//go:build linux && cgo

package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/google/renameio/v2"
	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"softwired/bench/internal/report"
)

// An output is the two files of a report.
type output struct{ html, json string }

// claimOutput makes the files before any work is done, so that an hour's results have somewhere to go.
func claimOutput(name string, now time.Time) (*output, error) {
	name = strings.TrimSuffix(cmp.Or(name, now.Format("report-20060102-150405")), ".html")
	var made []string
	for _, path := range []string{name + ".html", name + ".json"} {
		file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
		if err != nil {
			for _, path := range made {
				os.Remove(path)
			}
			return nil, fmt.Errorf("%w; give --out a name that is free, in a folder that you may write to", err)
		}
		file.Close()
		made = append(made, path)
	}
	return &output{html: made[0], json: made[1]}, nil
}

func (o *output) remove() {
	os.Remove(o.html)
	os.Remove(o.json)
}

func (o *output) save(r *report.Report) error {
	var page, data bytes.Buffer
	if err := errors.Join(r.WriteHTML(&page), r.WriteJSON(&data)); err != nil {
		return err
	}
	return errors.Join(
		renameio.WriteFile(o.html, page.Bytes(), 0o644), renameio.WriteFile(o.json, data.Bytes(), 0o644))
}

// A progress shows how far the run is: as a bar on a terminal, and elsewhere as a line for each step.
type progress struct {
	bar         *progressbar.ProgressBar
	out         io.Writer
	step, steps int
	name        string
}

func newProgress(out io.Writer, steps int) *progress {
	p := &progress{out: out, steps: steps}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		p.bar = progressbar.NewOptions(steps, progressbar.OptionSetWriter(out), progressbar.OptionShowCount(),
			progressbar.OptionSetWidth(20), progressbar.OptionClearOnFinish())
	}
	return p
}

func (p *progress) begin(name string) {
	p.name = name
	if p.bar == nil {
		fmt.Fprintf(p.out, "step %d of %d: %s\n", p.step+1, p.steps, name)
	} else {
		p.bar.Describe(name)
		_ = p.bar.Set(p.step)
	}
	p.step++
}

func (p *progress) trial(rate float64) {
	if p.bar != nil && rate > 0 {
		p.bar.Describe(fmt.Sprintf("%s at %.3g Mpps", p.name, rate/1e6))
	}
}

func (p *progress) end() {
	if p.bar != nil {
		_ = p.bar.Finish()
	}
}

//go:build linux

// Package report writes what the tester found: as JSON, as one page of HTML that needs no other file, and as text.
package report

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"html/template"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"softwired/bench/internal/conform"
	"softwired/bench/internal/measure"
	"softwired/bench/internal/ports"
)

// A Report is one run of the tester. Rates are frames a second, of all the directions that were tested together.
type Report struct {
	Relay     string         `json:"relay"` // the operator's own words for it
	Config    string         `json:"config"`
	Modes     []string       `json:"modes"`
	Started   time.Time      `json:"started"`
	Processor string         `json:"processor"` // of the tester
	Workers   int            `json:"workers"`
	Ports     []ports.Device `json:"ports"`
	Settings  Settings       `json:"settings"`
	Notes     []string       `json:"notes"`
	// Stopped says why the run did not reach its end, if it did not.
	Stopped string `json:"stopped,omitempty"`

	Conformance  []conform.Result `json:"conformance"`
	Measurements []*Measurement   `json:"measurements"`
}

// Settings say how thorough the run was.
type Settings struct {
	Flows          int     `json:"flows"`
	TrialSeconds   float64 `json:"trial_seconds"`
	ConfirmSeconds float64 `json:"confirm_seconds"`
	LossSeconds    float64 `json:"loss_seconds"`
	LatencySeconds float64 `json:"latency_seconds"`
	Method         string  `json:"method"`
	Repeats        int     `json:"repeats"`
	Tolerance      float64 `json:"tolerance"`
}

// A Measurement is of one size of frame in one direction. What was not measured is left out.
type Measurement struct {
	Size      string  `json:"size"`      // in bytes, or "imix"
	Bytes     float64 `json:"bytes"`     // the mean size on the internet's side
	Direction string  `json:"direction"` // down, up or both
	LineRate  float64 `json:"line_rate"` // 0: the ports have none

	Peak       measure.Peak        `json:"peak"`
	Throughput *measure.Throughput `json:"throughput,omitempty"`
	Loss       []measure.Point     `json:"loss,omitempty"`
	Latency    *measure.Latency    `json:"latency,omitempty"`
}

// Count returns how many checks have a verdict.
func (r *Report) Count(v conform.Verdict) (n int) {
	for _, result := range r.Conformance {
		if result.Verdict == v {
			n++
		}
	}
	return n
}

// TesterWasALimit reports whether any rate is only what the relay can do at least.
func (r *Report) TesterWasALimit() bool {
	return slices.ContainsFunc(r.Measurements, func(m *Measurement) bool {
		return m.Peak.Limit == measure.Tester || m.Throughput != nil && m.Throughput.Limit == measure.Tester
	})
}

// WriteJSON writes all of the report.
func (r *Report) WriteJSON(w io.Writer) error {
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	return out.Encode(r)
}

//go:embed report.html
var pageText string

var page = template.Must(template.New("").Funcs(template.FuncMap{
	"mpps":    mpps,
	"gbits":   func(rate, bytes float64) string { return figure(rate * bytes * 8 / 1e9) },
	"percent": func(part, whole float64) string { return figure(100*part/whole) + "%" },
	"figure":  figure,
}).Parse(pageText))

// WriteHTML writes the page.
func (r *Report) WriteHTML(w io.Writer) error { return page.Execute(w, r) }

// figure gives three significant digits, or a whole number.
func figure(x float64) string {
	switch {
	case x >= 100 || x == 0:
		return fmt.Sprintf("%.0f", x)
	case x >= 10:
		return fmt.Sprintf("%.1f", x)
	case x >= 1:
		return fmt.Sprintf("%.2f", x)
	}
	return fmt.Sprintf("%.3g", x)
}

func mpps(rate float64) string { return figure(rate / 1e6) }

// WriteSummary writes the main results, for a terminal.
func (r *Report) WriteSummary(w io.Writer) {
	if len(r.Conformance) > 0 {
		fmt.Fprintf(w, "conformance: %d passed, %d failed, %d not tested\n",
			r.Count(conform.Pass), r.Count(conform.Fail), r.Count(conform.NotTested))
	}
	for _, c := range r.Conformance {
		if c.Verdict == conform.Fail {
			fmt.Fprintf(w, "  failed in domain %q: %s (%s): %s\n", c.Domain, c.Check, c.Source, c.Detail)
		}
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for i, m := range r.Measurements {
		if i == 0 {
			fmt.Fprintln(w, "method:", r.Settings.Method)
			fmt.Fprintln(table, "frame\tdirection\tpeak, Mpps\tno loss, Mpps\tlatency, µs")
		}
		noLoss, latency := "-", "-"
		if t := m.Throughput; t != nil {
			noLoss = fmt.Sprintf("%s (%s)", mpps(t.Rate), t.Limit)
		}
		if m.Latency != nil {
			latency = figure(m.Latency.Typical)
		}
		fmt.Fprintf(table, "%s\t%s\t%s (%s)\t%s\t%s\n",
			m.Size, m.Direction, mpps(m.Peak.Rate), m.Peak.Limit, noLoss, latency)
	}
	table.Flush()
	if r.TesterWasALimit() {
		fmt.Fprintln(w, "Where the tester was the limit, the relay may do more. Give the tester more --lcores.")
	}
}

// Package report answers an abuse report: CSV in, and the same rows out with the holder at each row's time.
package report

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"softwired/internal/api"
	"softwired/internal/sys/textfile"
)

// An Outcome is what became of one row.
type Outcome string

// The outcomes.
const (
	Found      Outcome = "found"
	Nobody     Outcome = "nobody"
	Unknown    Outcome = "unknown"
	Unreadable Outcome = "unreadable"
)

// Ask answers one query at a time. With an outcome other than Found, its error says why. With none, the report stops.
type Ask func(query, at string) ([]api.Holder, Outcome, error)

// Options say what a report leaves out.
type Options struct {
	At      string            // the time of every row, for a report that has no column of them
	Zone    string            // of the times that name none
	Columns map[string]string // the names of columns, by their kind
}

var added = []string{
	"holder_status", "holder_at", "holder_domain", "holder_ipv6_prefix", "holder_ipv6_address", "holder_psid",
	"holder_note", "holder_customer",
}

// A verdict is the answer to one row.
type verdict struct {
	answers []api.Holder
	outcome Outcome
	why     error
}

// Answer copies a report from in to out with the holders added, and returns how many rows had each outcome.
func Answer(out io.Writer, in io.Reader, options Options, ask Ask) (map[Outcome]int, error) {
	h, rows, err := findHeading(in, options.Columns)
	if err != nil {
		return nil, err
	}
	if h.time == nil && options.At == "" {
		return nil, errors.New("no column has the time; " +
			"name one with --columns time=NAME, or give the time of all rows with --at")
	}
	row, errRow := rows.Next()
	if err := h.fit(row, options.Columns); err != nil {
		return nil, err
	}
	w := csv.NewWriter(out)
	w.Comma = rows.Header.Separator
	defer w.Flush()
	counts := map[Outcome]int{}
	err = h.write(w, h.header, added)
	for err == nil && !errors.Is(errRow, io.EOF) {
		if errRow != nil && row == nil {
			return counts, fmt.Errorf("line %d: %w", rows.Line, errRow)
		}
		if errRow != nil || !h.isRemark(row) {
			v := verdict{outcome: Unreadable, why: errRow}
			if errRow == nil {
				v = h.answer(row, options, ask)
			}
			if v.outcome == "" {
				return counts, v.why
			}
			counts[v.outcome]++
			err = h.write(w, row, v.cells(rows.Line))
		}
		row, errRow = rows.Next()
	}
	w.Flush()
	return counts, cmp.Or(err, w.Error())
}

// write puts cells beyond the header's last, so that the holder's stay under their names.
func (c *columns) write(w *csv.Writer, row, holder []string) error {
	row = append(slices.Clone(row), make([]string, max(len(c.header)-len(row), 0))...)
	row = slices.Insert(row, len(c.header), holder...)
	for i := range row {
		row[i] = textfile.AsText(row[i])
	}
	return w.Write(row)
}

func (v verdict) cells(line int) []string {
	if v.outcome != Found {
		return []string{string(v.outcome), "", "", "", "", "", fmt.Sprintf("line %d: %v", line, v.why), ""}
	}
	a := v.answers[0]
	psid := ""
	if a.PSIDLength > 0 {
		psid = strconv.Itoa(a.PSID)
	}
	prefix, _ := a.IPv6Prefix.MarshalText() // empty if it is unset
	address, _ := a.IPv6Address.MarshalText()
	return []string{
		string(Found), a.At.Format(time.RFC3339), a.Domain, string(prefix), string(address), psid, a.Note, a.Customer,
	}
}

// Package report answers an abuse report: CSV in, and the same rows out with the holder at each row's time.
package report

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/sys/textfile"
)

// An Outcome is what became of one row.
type Outcome string

// The outcomes.
const (
	Found      Outcome = api.StatusFound
	Nobody     Outcome = api.StatusNobody
	Unknown    Outcome = api.StatusUnknown
	Unreadable Outcome = "unreadable"
)

// Ask answers some questions. If it fails, or an answer's error has no Outcome, the report stops.
type Ask func([]api.Question) error

// OutcomeOf returns none for a failure that has nothing to do with the question.
func OutcomeOf(err error) Outcome {
	switch {
	case err == nil:
		return Found
	case api.KindOf(err) == api.NotFound:
		return Nobody
	case api.KindOf(err) == api.Unknown:
		return Unknown
	case api.KindOf(err) == api.Invalid:
		return Unreadable
	}
	return ""
}

// Options say what a report leaves out.
type Options struct {
	At      string            // the time of every row, for a report that has no column of them
	Zone    string            // of the times that name none
	Columns map[string]string // the names of columns, by their kind

	// Name, if it is set, is given all the holders at once, and says for each why it stays without a customer.
	Name func([]*api.Holder) ([]error, error)
	See  func(cells []string, answer Row) // if it is set, it is given each row too
}

// A Row is the columns that are added to one of a report's.
type Row struct {
	Outcome                                           Outcome
	At, Domain, Prefix, Address, PSID, Note, Customer string
}

func (r *Row) cells() []string {
	return []string{string(r.Outcome), r.At, r.Domain, r.Prefix, r.Address, r.PSID, r.Note, r.Customer}
}

var added = []string{
	"holder_status", "holder_at", "holder_domain", "holder_ipv6_prefix", "holder_ipv6_address", "holder_psid",
	"holder_note", "holder_customer",
}

// A verdict is the answer to one row.
type verdict struct {
	holder  *api.Holder // nil unless one was found
	outcome Outcome
	why     error
}

// Answer copies a report from in to out with the holders added, and returns how many rows had each outcome.
func Answer(out io.Writer, in io.Reader, options Options, ask Ask) (map[Outcome]int, error) {
	for kind := range options.Columns {
		if !slices.Contains(columnKinds, kind) {
			return nil, fmt.Errorf("--columns: %q is no kind of column; use %s", kind, strings.Join(columnKinds, ", "))
		}
	}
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
	w := &writer{csv.NewWriter(bufio.NewWriterSize(out, 1<<16)), h.columns, options, map[Outcome]int{}}
	if !h.isSpaced {
		w.Comma = rows.Header.Separator
	}
	row, errRow = h.check(row, errRow)
	defer w.Flush()
	var unnamed []batchRow
	err = w.write(h.header, added)
	for b := (batch{ask: ask}); err == nil && !errors.Is(errRow, io.EOF); {
		b.rows = b.rows[:0]
		for ; len(b.rows) < batchSize && (errRow == nil || row != nil); row, errRow = h.check(rows.Next()) {
			if errRow != nil {
				b.add(row, rows.Line, verdict{outcome: Unreadable, why: errRow})
			} else if !h.isRemark(row) {
				b.add(row, rows.Line, verdict{})
			}
		}
		if err = b.answer(h, options); err == nil && options.Name != nil {
			unnamed = append(unnamed, b.rows...)
		} else if err == nil {
			err = w.writeAll(b.rows)
		}
		if err == nil && row == nil && !errors.Is(errRow, io.EOF) {
			err = fmt.Errorf("line %d: %w", rows.Line, errRow)
		}
	}
	if err == nil && unnamed != nil {
		err = w.nameAndWrite(unnamed)
	}
	w.Flush()
	return w.counts, cmp.Or(err, w.Error())
}

// A writer writes the answered rows.
type writer struct {
	*csv.Writer
	*columns
	options Options
	counts  map[Outcome]int
}

// nameAndWrite adds the customers. A row that stays without one is not found, although it has its prefix.
func (w *writer) nameAndWrite(rows []batchRow) error {
	var found []*batchRow
	var holders []*api.Holder
	for i := range rows {
		if rows[i].outcome == Found {
			found = append(found, &rows[i])
			holders = append(holders, rows[i].holder)
		}
	}
	doubts, err := w.options.Name(holders)
	if err != nil {
		return err
	}
	for i, doubt := range doubts {
		if doubt != nil {
			found[i].outcome = Unknown
		}
	}
	return w.writeAll(rows)
}

func (w *writer) writeAll(rows []batchRow) error {
	for i := range rows {
		r := &rows[i]
		if r.outcome == "" {
			return r.why
		}
		w.counts[r.outcome]++
		answer := r.row(r.line)
		if w.options.See != nil {
			w.options.See(r.cells, answer)
		}
		if err := w.write(r.cells, answer.cells()); err != nil {
			return err
		}
	}
	return nil
}

// write puts cells beyond the header's last, so that the holder's stay under their names.
func (w *writer) write(row, holder []string) error {
	named := min(len(row), len(w.header))
	row = slices.Concat(row[:named], make([]string, len(w.header)-named), holder, row[named:])
	for i := range row {
		row[i] = textfile.AsText(row[i])
	}
	return w.Write(row)
}

func (v *verdict) row(line int) Row {
	if v.holder == nil {
		return Row{Outcome: v.outcome, Note: fmt.Sprintf("line %d: %v", line, v.why)}
	}
	a := v.holder
	psid := ""
	if a.PSIDLength > 0 {
		psid = strconv.Itoa(a.PSID)
	}
	prefix, _ := a.IPv6Prefix.MarshalText() // empty if it is unset
	address, _ := a.IPv6Address.MarshalText()
	return Row{
		v.outcome, a.At.Format(time.RFC3339), a.Domain, string(prefix), string(address), psid, a.Note, a.Customer,
	}
}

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
	"strings"
	"time"

	"softwired/internal/lookup"
	"softwired/internal/textfile"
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
type Ask func(query, at string) ([]lookup.Answer, Outcome, error)

// Options say what a report leaves out.
type Options struct {
	At      string            // the time of every row, for a report that has no column of them
	Columns map[string]string // the names of columns, by their kind
}

var added = []string{
	"holder_status", "holder_at", "holder_domain", "holder_ipv6_prefix", "holder_ipv6_address", "holder_psid",
	"holder_note", "holder_customer",
}

// A verdict is the answer to one row.
type verdict struct {
	answers []lookup.Answer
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
	line := rows.Line + 1
	row, errRow := rows.NextAnyway()
	if err := h.fit(row, options.Columns); err != nil {
		return nil, err
	}
	w := csv.NewWriter(out)
	w.Comma = rune(h.separator[0])
	defer w.Flush()
	counts := map[Outcome]int{}
	err = h.write(w, h.header, added)
	for err == nil && !errors.Is(errRow, io.EOF) {
		if errRow != nil && row == nil {
			return counts, fmt.Errorf("line %d: %w", line, errRow)
		}
		if errRow != nil || !h.isRemark(row) {
			v := verdict{outcome: Unreadable, why: errRow}
			if errRow == nil {
				v = h.answer(row, options.At, ask)
			}
			if v.outcome == "" {
				return counts, v.why
			}
			counts[v.outcome]++
			err = h.write(w, row, v.cells(line))
		}
		line = rows.Line + 1
		row, errRow = rows.NextAnyway()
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

// answer answers for a row's first side. It only points to another, whose holder is likely the victim.
func (c *columns) answer(row []string, at string, ask Ask) verdict {
	when, err := c.timeOf(row, at)
	if err != nil {
		return verdict{outcome: Unreadable, why: err}
	}
	first := c.firstSide()
	v := c.answerSide(row, first, when, ask)
	if v.outcome == Found && first >= server {
		note := "this is the destination of the traffic, not its source; " + v.answers[0].Note
		v.answers[0].Note = strings.TrimSuffix(note, "; ")
	}
	for s := first + 1; s < sides && v.outcome == Nobody; s++ {
		if c.addresses[s] == nil {
			continue
		}
		e, err := c.endpointOf(row, s)
		if err != nil || !isAddress(e.query) {
			continue
		}
		// An address that is unreadable by now is a shared one with no port.
		if _, outcome, _ := ask(e.query, when); outcome == Found || outcome == Unreadable {
			name := c.header[c.addresses[s][0]]
			v.why = fmt.Errorf("%w; but %s in the column %q is ours; to answer for that, give --columns ip=%[3]s",
				v.why, e.query, name)
		}
	}
	return v
}

func (c *columns) answerSide(row []string, s side, when string, ask Ask) (v verdict) {
	e, err := c.endpointOf(row, s)
	if err != nil {
		return verdict{outcome: Unreadable, why: err}
	}
	// Without its port, an address that is not shared still has one holder.
	v.answers, v.outcome, v.why = ask(e.query, when)
	if v.outcome == Unreadable && e.doubt != nil && isAddress(e.query) {
		v.why = e.doubt
	}
	return v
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

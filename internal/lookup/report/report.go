// Package report answers an abuse report: CSV in, and the same rows out with the holder at each row's time.
package report

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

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

// The names that reports give their columns, without their punctuation, the surest first.
var (
	ipNames = []string{
		"srcip", "sourceip", "srcaddr", "sourceaddress", "sourceipaddress", "src", "ip", "ipaddress", "ipv4", "address",
	}
	portNames = []string{"srcport", "sourceport", "sport", "port"}
	timeNames = []string{
		"timestamp", "datetime", "timesource", "sourcetime", "eventtime", "time", "timestamputc", "timeutc", "ts",
		"firstseen", "date",
	}
	zoneNames = []string{"timezone", "tz", "zone"}
	added     = []string{
		"holder_status", "holder_at", "holder_domain", "holder_ipv6_prefix", "holder_ipv6_address", "holder_psid",
		"holder_note", "holder_customer",
	}
)

// columns is where things are in a row, or -1.
type columns struct{ ip, port, time, date, zone int }

func findColumns(header []string) columns {
	find := func(names ...string) int {
		for _, name := range names {
			if at := slices.IndexFunc(header, func(cell string) bool { return bare(cell) == name }); at >= 0 {
				return at
			}
		}
		return -1
	}
	c := columns{find(ipNames...), find(portNames...), find(timeNames...), find("date"), find(zoneNames...)}
	if c.time != find("time", "timeutc") {
		c.date = -1
	}
	return c
}

func bare(name string) string {
	return strings.ToLower(strings.Join(strings.FieldsFunc(name, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r)
	}), ""))
}

// findHeader reads up to the line that names the columns, past any title.
func findHeader(text *bufio.Reader) (*textfile.Rows, []string, error) {
	for line := 1; line <= 100; line++ {
		raw, err := text.ReadSlice('\n')
		for _, separator := range []string{",", ";", "\t", "|"} {
			rows := textfile.Rows{
				Text: bufio.NewReaderSize(strings.NewReader(string(raw)), len(raw)+1), Separator: separator,
			}
			// With the wrong separator, a header is one long name.
			if header, err := rows.Next(); err == nil && findColumns(header).ip >= 0 {
				return &textfile.Rows{Text: text, Separator: separator, Line: line}, header, nil
			}
		}
		if err != nil {
			break
		}
	}
	return nil, nil, errors.New("no line names a column of addresses; " +
		"start the file with one such as timestamp,ip,port")
}

// Answer copies a report from in to out with the holders added, and returns how many rows had each
// outcome. at is the time for a report that has no column of them.
func Answer(out io.Writer, in io.Reader, at string, ask Ask) (map[Outcome]int, error) {
	rows, header, err := findHeader(bufio.NewReaderSize(textfile.Decode(in), textfile.LongestLine))
	if err != nil {
		return nil, err
	}
	cols := findColumns(header)
	if cols.time < 0 && at == "" {
		return nil, errors.New("no column has the time; name one timestamp, or give the time of all rows with --at")
	}
	w := csv.NewWriter(out)
	counts := map[Outcome]int{}
	defer w.Flush()
	w.Comma = rune(rows.Separator[0])
	// Cells beyond the header's go last, so that the holder's stay under their names.
	write := func(row, holder []string) error {
		row = append(slices.Clone(row), make([]string, max(len(header)-len(row), 0))...)
		row = slices.Insert(row, len(header), holder...)
		for i := range row {
			row[i] = textfile.AsText(row[i])
		}
		return w.Write(row)
	}
	for err = write(header, added); err == nil; {
		line := rows.Line + 1
		row, errRow := rows.Next()
		switch {
		case errors.Is(errRow, io.EOF):
			w.Flush()
			return counts, w.Error()
		case errRow != nil:
			return counts, fmt.Errorf("line %d: %w", line, errRow)
		case strings.Join(row, "") == "":
			continue
		}
		query, when, why := cols.question(row, at)
		answers := []lookup.Answer(nil)
		outcome := Unreadable
		if why == nil {
			answers, outcome, why = ask(query, when)
		}
		if outcome == "" {
			return counts, why
		}
		counts[outcome]++
		err = write(row, holderCells(answers, outcome, line, why))
	}
	return counts, err
}

func (c columns) question(row []string, at string) (query, when string, err error) {
	cell := func(i int) string {
		if i < 0 || i >= len(row) {
			return ""
		}
		return row[i]
	}
	when = at
	if c.time >= 0 {
		when = cell(c.time)
		if _, err := lookup.ParseTime(when); err != nil && c.date >= 0 {
			when = cell(c.date) + " " + when
		}
		when = strings.TrimSpace(when + " " + cell(c.zone))
	}
	query = strings.NewReplacer("[.]", ".", "[:]", ":").Replace(cell(c.ip)) // as reports disarm addresses
	port := strings.TrimSuffix(cell(c.port), ".0")
	if _, err := netip.ParseAddrPort(query); err == nil || port == "" {
		return query, when, nil
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", "", fmt.Errorf("the port %.40q is not a number from 0 to 65535", port)
	}
	return net.JoinHostPort(query, port), when, nil
}

func holderCells(answers []lookup.Answer, outcome Outcome, line int, why error) []string {
	if outcome != Found {
		return []string{string(outcome), "", "", "", "", "", fmt.Sprintf("line %d: %v", line, why), ""}
	}
	a := answers[0]
	psid := ""
	if a.PSIDLength > 0 {
		psid = strconv.Itoa(a.PSID)
	}
	prefix, _ := a.IPv6Prefix.MarshalText() // empty if it is unset
	address, _ := a.IPv6Address.MarshalText()
	return []string{
		string(outcome), a.At.Format(time.RFC3339), a.Domain, string(prefix), string(address), psid, a.Note, a.Customer,
	}
}

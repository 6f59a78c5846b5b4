package textfile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// separators are tried in this order on a line that may be the header. With a wrong one, it is one long name.
const separators = ",;\t|"

// A Heading is one way to read a line as the names of the columns.
type Heading struct {
	Names     []string
	Separator rune
	Line      int
}

// A Fit is how well a Heading does as the header.
type Fit int

// A title may happen to name a column. So a line that only might be the header counts if no sure one follows soon.
const (
	NoFit            Fit = iota
	mightFitBySpaces     // as any sentence with such a word does
	MightFit
	Fits
)

// Rows reads CSV with encoding/csv, and gives that one line at a time. So it can go on at the line after a bad one,
// although an open quote has swallowed it.
type Rows struct {
	Header  Heading // zero if no line fits
	Line    int     // at which the last row starts
	Unended bool    // the last line had no end, so the file may have been cut off

	lines   *bufio.Scanner
	count   int    // of the lines that have been taken
	putBack []byte // lines to take again
	row     []byte // the lines of the row in hand
	given   int    // how much of that the parser has had
	parser  *csv.Reader
}

// OpenRows reads up to the header, past any title, and chooses the separator by it.
func OpenRows(in io.Reader, judge func(Heading) (Fit, error)) (*Rows, error) {
	return openRows(in, separators, judge)
}

// OpenLog is OpenRows for a file whose columns may also be separated by runs of spaces.
func OpenLog(in io.Reader, judge func(Heading) (Fit, error)) (*Rows, error) {
	return openRows(in, separators+" ", judge)
}

func openRows(in io.Reader, separators string, judge func(Heading) (Fit, error)) (*Rows, error) {
	const longestTitle = 100
	r := &Rows{lines: Lines(in)}
	best := NoFit
	var after []byte
	hasRows := false
	for best == NoFit || best < Fits && r.count < r.Header.Line+longestTitle {
		r.row = r.appendLine(r.row[:0])
		if len(r.row) == 0 {
			break
		}
		if best != NoFit {
			after = append(after, r.row...)
		}
		for _, separator := range separators {
			names, _ := split(r.row, separator, true)
			h := Heading{names, separator, r.count}
			fit, err := judge(h)
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", h.Line, err)
			}
			if separator == ' ' {
				fit = min(fit, mightFitBySpaces)
			}
			followsTitle := fit == mightFitBySpaces && best == fit && !hasRows
			hasRows = hasRows || separator == ' ' && fit == NoFit && isRowOf(r.Header, r.row)
			if fit > best || followsTitle {
				best = fit
				r.Header = h
				after = nil
			}
		}
	}
	r.putBack = after
	r.count = r.Header.Line
	r.parser = newParser(lineFeed{r}, r.Header.Separator)
	return r, r.lines.Err()
}

// isRowOf reports whether a line has about as many words as a header, which may start with a mark, and a number too.
func isRowOf(h Heading, line []byte) bool {
	return h.Line > 0 && len(bytes.Fields(line)) >= len(h.Names)-2 && bytes.ContainsAny(line, "0123456789")
}

func newParser(in io.Reader, separator rune) *csv.Reader {
	parser := csv.NewReader(in)
	parser.Comma = separator
	parser.FieldsPerRecord = -1
	parser.TrimLeadingSpace = separator != '\t' // or it would take empty fields for space
	parser.ReuseRecord = true
	return parser
}

// split reads a text that is one row.
func split(text []byte, separator rune, lazyQuotes bool) ([]string, error) {
	parser := newParser(bytes.NewReader(text), separator)
	parser.LazyQuotes = lazyQuotes
	fields, err := parser.Read()
	return trim(fields), err
}

func trim(fields []string) []string {
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	return fields
}

// appendLine appends the next line, ended with LF, or nothing at the end. It cuts off one that is far too long.
func (r *Rows) appendLine(to []byte) []byte {
	if line, rest, found := bytes.Cut(r.putBack, []byte("\n")); found {
		r.putBack = rest
		r.count++
		return append(append(to, line...), '\n')
	}
	start := len(to)
	for isEnded := false; !isEnded && r.lines.Scan(); {
		line := bytes.TrimRight(r.lines.Bytes(), "\r\n")
		isEnded = len(line) < len(r.lines.Bytes())
		r.Unended = !isEnded
		if bytes.ContainsRune(line, '\u00a0') {
			line = []byte(Tidy(string(line)))
		}
		if len(to) == start {
			to = append(append(to, line...), '\n')
			r.count++
		}
	}
	return to
}

// A lineFeed is the parser's input.
type lineFeed struct{ *Rows }

func (r lineFeed) Read(b []byte) (int, error) {
	for r.given == len(r.row) && len(r.row) <= LongestLine {
		r.row = r.appendLine(r.row)
		if r.given == len(r.row) {
			return 0, cmp.Or(r.lines.Err(), io.EOF)
		}
		if r.given == 0 {
			r.Line = r.count
		}
		if len(r.row) == 1 { // an empty line
			r.row = r.row[:0]
		}
	}
	if len(r.row) > LongestLine {
		return 0, errTooLong
	}
	n := copy(b, r.row[r.given:])
	if r.Header.Separator == ' ' { // W3C's logs may have spaces in the header, and tabs in the rows
		copy(b, bytes.ReplaceAll(b[:n], []byte("\t"), []byte(" ")))
	}
	r.given += n
	return n, nil
}

var (
	errQuote   = errors.New("a quote is not closed where its field ends; close or remove it")
	errTooLong = fmt.Errorf("it is longer than %s; check its line endings and quotes", humanize.IBytes(LongestLine))

	spaceAfterQuote = regexp.MustCompile(`" +([\n` + separators + `])`)
)

// Next returns the next row's fields, trimmed, or io.EOF. For a bad row it returns what there is of its first line
// with the error, and the next call starts at the line after that. With any other error it returns nil.
func (r *Rows) Next() ([]string, error) {
	r.row = r.row[:0]
	r.given = 0
	fields, err := r.parser.Read()
	switch {
	case err == nil:
		return trim(fields), nil
	case errors.Is(err, io.EOF) || r.lines.Err() != nil:
		return nil, cmp.Or(r.lines.Err(), io.EOF)
	case bytes.IndexByte(r.row, '\n') >= LongestLine:
		return []string{""}, errTooLong
	}
	// People put a space after a closing quote, and write a quote within a field, as in 19" rack.
	tight := spaceAfterQuote.ReplaceAll(r.row, []byte(`"$1`))
	if fields, err = split(tight, r.Header.Separator, false); errors.Is(err, csv.ErrBareQuote) {
		fields, err = split(tight, r.Header.Separator, true)
	}
	if err == nil {
		return fields, nil
	}
	first, rest, _ := bytes.Cut(r.row, []byte("\n"))
	r.putBack = slices.Concat(rest, r.putBack)
	r.count = r.Line
	fields, _ = split(first, r.Header.Separator, true)
	return fields, errQuote
}

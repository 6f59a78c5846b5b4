package textfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
)

// LongestLine bounds a line of CSV, and a field that runs over several.
const LongestLine = 1 << 16

// AsText returns a cell that a spreadsheet will not take for a formula.
func AsText(cell string) string {
	if strings.IndexAny(cell, "=+-@\t\r") == 0 {
		return "'" + cell
	}
	return cell
}

// Escape is AsText for a cell that Unescape must give back exactly, even if it starts with a quote of its own.
func Escape(cell string) string {
	if bare := strings.TrimLeft(cell, "'"); AsText(bare) != bare {
		return "'" + cell
	}
	return cell
}

// Unescape is the reverse of Escape.
func Unescape(cell string) string {
	if rest, quoted := strings.CutPrefix(cell, "'"); quoted && Escape(rest) == cell {
		return rest
	}
	return cell
}

// Rows splits CSV. Unlike the standard one it takes spaces around quotes and a quote within
// a field, as people write them, and still refuses a quote that would swallow the rows after it.
type Rows struct {
	Text      *bufio.Reader // with a buffer of LongestLine
	Separator string
	Line      int  // the last that was read
	Unended   bool // that line had no end, so the file may have been cut off
	fields    []string
}

var (
	errQuote   = errors.New("a quote is not closed where its field ends; close or remove it")
	errTooLong = fmt.Errorf("it is longer than %d KiB; check its line endings and quotes", LongestLine>>10)
)

func (r *Rows) readLine() (string, error) {
	raw, err := r.Text.ReadSlice('\n')
	r.Line++
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return "", errTooLong
	case errors.Is(err, io.EOF) && len(raw) > 0:
		r.Unended = true
		err = nil
	}
	return strings.TrimSuffix(string(raw), "\n"), err
}

// Next returns the next row's fields, trimmed, or io.EOF.
func (r *Rows) Next() ([]string, error) {
	rest, err := r.readLine()
	r.fields = r.fields[:0]
	for more := err == nil; more; {
		var field, after string
		if quoted, ok := strings.CutPrefix(strings.TrimLeft(rest, " "), `"`); ok {
			if field, rest, err = r.unquote(quoted); err != nil {
				return nil, err
			}
			if after, rest, more = strings.Cut(rest, r.Separator); strings.TrimSpace(after) != "" {
				return nil, errQuote
			}
		} else {
			field, rest, more = strings.Cut(rest, r.Separator)
		}
		r.fields = append(r.fields, strings.TrimSpace(field))
	}
	return r.fields, err
}

// unquote reads up to the closing quote, which may be on a later line.
func (r *Rows) unquote(rest string) (field, after string, err error) {
	var text strings.Builder
	for text.Len() < LongestLine {
		part, tail, closed := strings.Cut(rest, `"`)
		text.WriteString(part)
		switch {
		case !closed:
			if tail, err = r.readLine(); err != nil {
				return "", "", errQuote
			}
			text.WriteByte('\n')
		case strings.HasPrefix(tail, `"`):
			text.WriteByte('"')
			tail = tail[1:]
		default:
			return text.String(), tail, nil
		}
		rest = tail
	}
	return "", "", errQuote
}

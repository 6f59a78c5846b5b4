package textfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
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
	lines     []string // those of the last row
	unread    []string // lines that an unclosed quote had swallowed
}

var (
	errQuote   = errors.New("a quote is not closed where its field ends; close or remove it")
	errTooLong = fmt.Errorf("it is longer than %d KiB; check its line endings and quotes", LongestLine>>10)
)

func (r *Rows) readLine() (string, error) {
	r.Line++
	if len(r.unread) > 0 {
		r.lines = append(r.lines, r.unread[0])
		r.unread = r.unread[1:]
		return r.lines[len(r.lines)-1], nil
	}
	raw, err := r.Text.ReadSlice('\n')
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return "", errTooLong
	case errors.Is(err, io.EOF) && len(raw) > 0:
		r.Unended = true
		err = nil
	}
	line := strings.TrimSuffix(string(raw), "\n")
	if err == nil {
		r.lines = append(r.lines, line)
	}
	return line, err
}

// NextAnyway is Next for a reader that goes on after a bad row. With its error it returns what there is of such a
// row's first line, and the next call starts at the line after that. With any other error it returns nil.
func (r *Rows) NextAnyway() ([]string, error) {
	first := r.Line + 1
	row, err := r.Next()
	switch {
	case errors.Is(err, errQuote):
		r.unread = slices.Concat(r.lines[1:], r.unread)
		r.Line = first
		return r.splitLoosely(r.lines[0]), err
	case errors.Is(err, errTooLong):
		for isLong := true; isLong; {
			_, errRest := r.Text.ReadSlice('\n')
			isLong = errors.Is(errRest, bufio.ErrBufferFull)
		}
		return []string{""}, err
	case err != nil:
		return nil, err
	}
	return row, nil
}

// splitLoosely unquotes the fields whose quotes are sound, and leaves the others as they are written.
func (r *Rows) splitLoosely(line string) (fields []string) {
	alone := Rows{Text: bufio.NewReader(strings.NewReader(""))} // so that no field takes in a further line
	for rest, more := strings.TrimSpace(line), true; more; {
		var field string
		quoted, isQuoted := strings.CutPrefix(strings.TrimLeft(rest, " "), `"`)
		text, after, err := alone.unquote(quoted)
		if isQuoted && err == nil && strings.HasPrefix(after, r.Separator) {
			field = text
			rest = after[len(r.Separator):]
		} else {
			field, rest, more = strings.Cut(rest, r.Separator)
		}
		fields = append(fields, field)
	}
	return fields
}

// Next returns the next row's fields, trimmed, or io.EOF.
func (r *Rows) Next() ([]string, error) {
	r.lines = r.lines[:0]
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

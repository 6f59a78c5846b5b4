package report

import (
	"bufio"
	"errors"
	"io"
	"strings"

	"softwired/internal/textfile"
)

// A heading is a line that names the columns.
type heading struct {
	*columns
	line      int // from 0
	separator string
	comment   string // what it starts with, if it is written as a comment
}

// findHeading reads up to the line that names the columns, past any title, and returns the rows after it.
func findHeading(in io.Reader, names map[string]string) (*heading, *textfile.Rows, error) {
	const longestTitle = 100
	text := bufio.NewReaderSize(textfile.Decode(in), textfile.LongestLine)
	var lines []string
	var best *heading
	var refusal error
	for len(lines) < longestTitle && !best.isSure() {
		line, err := text.ReadSlice('\n')
		lines = append(lines, string(line))
		h, errNames := readHeading(string(line), names)
		if h != nil && (best == nil || h.isSure()) {
			best = h
			best.line = len(lines) - 1
		}
		if refusal == nil {
			refusal = errNames
		}
		if err != nil {
			break
		}
	}
	if best == nil && refusal != nil {
		return nil, nil, refusal
	}
	if best == nil {
		return nil, nil, errors.New("no line names a column of addresses; " +
			"start the file with one such as timestamp,ip,port, or name them with --columns")
	}
	rest := io.MultiReader(strings.NewReader(strings.Join(lines[best.line+1:], "")), text)
	rows := &textfile.Rows{
		Text:      bufio.NewReaderSize(rest, textfile.LongestLine),
		Separator: best.separator,
		Line:      best.line + 1,
	}
	return best, rows, nil
}

// isSure tells a heading from a title that happens to have the word "address" between two commas.
func (h *heading) isSure() bool { return h != nil && h.time != nil }

// readHeading returns nil if a line names no column of addresses. Its error is for a heading without the user's names.
func readHeading(line string, names map[string]string) (_ *heading, refusal error) {
	line = strings.TrimPrefix(line, "#fields\t") // Zeek's logs
	for _, separator := range []string{",", ";", "\t", "|"} {
		rows := textfile.Rows{Text: bufio.NewReaderSize(strings.NewReader(line), len(line)+1), Separator: separator}
		header, err := rows.Next()
		if err != nil {
			continue
		}
		h := &heading{columns: findColumns(header), separator: separator}
		if err := h.choose(names); err != nil {
			if len(header) > 1 {
				refusal = err
			}
			continue
		}
		if strings.HasPrefix(line, ";") {
			h.comment = ";"
		}
		if h.firstSide() != sides { // with the wrong separator, a header is one long name
			return h, nil
		}
	}
	return nil, refusal
}

// fit settles, by the first row, whether a heading's first semicolon marks a comment or ends an unnamed column.
func (h *heading) fit(row []string, names map[string]string) error {
	if h.comment != h.separator {
		return nil
	}
	h.comment = ""
	if len(row) != len(h.header)-1 {
		return nil
	}
	h.columns = findColumns(h.header[1:])
	return h.choose(names)
}

// isRemark reports whether a row is empty, or a comment such as feeds put among their rows.
func (h *heading) isRemark(row []string) bool {
	if strings.Join(row, "") == "" {
		return true
	}
	isComment := strings.HasPrefix(row[0], "#") || strings.HasPrefix(row[0], ";")
	address, _ := h.cell(row, h.addresses[h.firstSide()])
	return isComment && !isAddress(address)
}

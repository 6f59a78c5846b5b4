package report

import (
	"cmp"
	"errors"
	"io"
	"strings"

	"softwired/internal/sys/textfile"
)

// A heading is a line that names the columns.
type heading struct {
	*columns
	startsWithSemicolon bool // which may mark a comment, or end a column that has no name
}

// findHeading reads up to the line that names the columns, past any title, and returns the rows after it.
func findHeading(in io.Reader, names map[string]string) (*heading, *textfile.Rows, error) {
	var refusal error
	rows, err := textfile.OpenRows(in, func(line textfile.Heading) (textfile.Fit, error) {
		h, err := readHeading(line, names)
		switch {
		case err != nil && len(line.Names) > 1:
			refusal = cmp.Or(refusal, err)
		case strings.Contains(strings.Join(line.Names, ""), "\x00"):
			return textfile.NoFit, textfile.ErrEncoding
		case err != nil || h.firstSide() == sides:
		case h.time == nil: // it may be a title that has the word "address" between two commas
			return textfile.MightFit, nil
		default:
			return textfile.Fits, nil
		}
		return textfile.NoFit, nil
	})
	if err != nil || rows.Header.Line == 0 {
		return nil, nil, cmp.Or(err, refusal, errors.New("no line names a column of addresses; "+
			"start the file with one such as timestamp,ip,port, or name them with --columns"))
	}
	h, err := readHeading(rows.Header, names)
	return h, rows, err
}

// readHeading returns an error if a line lacks some of the user's names.
func readHeading(line textfile.Heading, names map[string]string) (*heading, error) {
	header := line.Names
	if len(header) > 1 && header[0] == "#fields" { // Zeek's logs
		header = header[1:]
	}
	h := &heading{findColumns(header), line.Separator == ';' && len(header) > 0 && header[0] == ""}
	return h, h.choose(names)
}

// fit settles, by the first row, whether a heading's first semicolon marks a comment or ends an unnamed column.
func (h *heading) fit(row []string, names map[string]string) error {
	if !h.startsWithSemicolon || len(row) != len(h.header)-1 {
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

package report

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"softwired/internal/sys/textfile"
)

// A heading is a line that names the columns.
type heading struct {
	*columns
	startsWithSemicolon bool // which may mark a comment, or end a column that has no name
	isSpaced            bool
}

// findHeading reads up to the line that names the columns, past any title, and returns the rows after it.
func findHeading(in io.Reader, names map[string]string) (*heading, *textfile.Rows, error) {
	var refusal error
	rows, err := textfile.OpenLog(in, func(line textfile.Heading) (textfile.Fit, error) {
		h, err := readHeading(line, names)
		switch {
		case err != nil && len(line.Names) > 1 && line.Separator != ' ':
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
	isSpaced := line.Separator == ' '
	header := slices.Clone(line.Names)
	if len(header) > 1 && (startsFields(header[0]) || isSpaced && header[0] == "#") {
		header = header[1:]
	}
	if isSpaced {
		header = withoutEmptyEnd(header)
	}
	h := &heading{findColumns(header), line.Separator == ';' && len(header) > 0 && header[0] == "", isSpaced}
	return h, h.choose(names)
}

// startsFields reports whether a cell starts the header of a log of Zeek's, or in W3C's format.
func startsFields(cell string) bool { return cell == "#fields" || cell == "#Fields:" }

func withoutEmptyEnd(row []string) []string {
	if len(row) > 0 && row[len(row)-1] == "" {
		return row[:len(row)-1]
	}
	return row
}

// check returns why a row's cells may not stand under their names. If that holds for the rest too, it returns no row.
func (h *heading) check(row []string, err error) ([]string, error) {
	switch {
	case err != nil:
	case startsFields(row[0]) && !slices.Equal(withoutEmptyEnd(row[1:]), withoutEmptyEnd(h.header)):
		return nil, errors.New("the columns change here; split the file at this line, and ask about each part")
	case h.isSpaced && !h.isRemark(row) && len(withoutEmptyEnd(row)) != len(h.header):
		return row, fmt.Errorf("it has %d words for %d columns; put quotes round each name or value that has a space",
			len(withoutEmptyEnd(row)), len(h.header))
	}
	return row, err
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

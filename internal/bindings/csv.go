// Package bindings is the subscribers of 4over6 and lw4o6 domains, as files, the API and the store have them.
package bindings

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/textfile"
	"softwired/rules"
)

const usualHeader = "ipv4,psid,psid_length,ipv6"

// The columns that mean something. Others are ignored.
const (
	colIPv4 = iota
	colIPv6
	colPSID
	colPSIDLength
	colBRAddress

	// Those of a backup.
	colDomain
	colSource
	colExpires
	colClient

	colCustomer
)

var columnNames = [...]string{
	"ipv4", "ipv6", "psid", "psid_length", "br_address", "domain", "source", "expires", "client", "customer",
}

// columns is where each of those is in a row, or -1.
type columns [len(columnNames)]int

// ErrEmpty comes with the list as it was, for a file that has no text at all, not even a header.
var ErrEmpty = fmt.Errorf("it is empty; a file that is meant to have no bindings still has the line %s", usualHeader)

// ReadFile adds the bindings in its BindingsFile to a domain, which may then have most. Earlier releases passed over
// the column customer, so a name that cannot be kept is only a warning.
func ReadFile(d *rules.Domain, most int) (warning string, err error) {
	file, err := os.Open(d.BindingsFile)
	if err != nil {
		return "", textfile.Explain(d.BindingsFile, err)
	}
	defer file.Close()
	name := func(cols *columns, row []string, b *rules.Binding, _ bool) error {
		customer, err := cols.customer(row)
		if err == nil {
			d.Customers = d.Customers.Add(b, customer)
		} else if warning == "" {
			warning = fmt.Sprintf("%s: line %d: %v; such bindings have no customer", d.BindingsFile, b.Line, err)
		}
		return nil
	}
	list, err := reserve(d.Bindings, file, most)
	if err == nil {
		list, err = readRows(list, file, name)
	}
	if errors.Is(err, ErrEmpty) {
		return "", err
	}
	if len(list) > most {
		err = errTooMany
	}
	if err != nil {
		return "", textfile.Explain(d.BindingsFile, err)
	}
	d.Bindings = list
	return warning, nil
}

func (c *columns) customer(row []string) (string, error) {
	if at := c[colCustomer]; at >= 0 && at < len(row) {
		name := textfile.Unescape(row[at])
		return name, CheckCustomer(name)
	}
	return "", nil
}

// readRows appends the bindings in CSV to list. It calls more with the row of each.
func readRows(
	list []rules.Binding,
	in io.Reader,
	more func(cols *columns, row []string, b *rules.Binding, isUnended bool) error,
) ([]rules.Binding, error) {
	text := bufio.NewReaderSize(textfile.Decode(in), textfile.LongestLine)
	cols, separator, headerLine, err := findHeader(text)
	if errors.Is(err, io.EOF) {
		return list, ErrEmpty
	}
	if err != nil {
		return nil, err
	}
	rows := (textfile.Rows{Text: text, Separator: string(separator), Line: headerLine})
	for {
		line := rows.Line + 1
		row, err := rows.Next()
		var b rules.Binding
		switch {
		case errors.Is(err, io.EOF):
			return list, nil
		case err != nil:
		case len(list) == MaxCount:
			return nil, errTooMany
		case !slices.ContainsFunc(row, func(field string) bool { return field != "" }):
			continue
		default:
			// A row that starts with # is a comment, unless that is in a column of the user's own, and the rest
			// is a binding.
			if b, err = cols.binding(row); err != nil && strings.HasPrefix(row[0], "#") {
				continue
			}
		}
		b.Line = int32(line)
		list = append(list, b)
		if err == nil {
			err = more(&cols, row, &list[len(list)-1], rows.Unended)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
	}
}

// findHeader reads up to the line that names the columns, past any title. It returns io.EOF if
// the file has no text at all.
func findHeader(text *bufio.Reader) (cols columns, separator rune, line int, err error) {
	missing := io.EOF
	for line = 1; err == nil; line++ {
		var raw []byte
		raw, err = text.ReadSlice('\n')
		for _, separator = range ",;\t" {
			cols = columns(slices.Repeat([]int{-1}, len(cols)))
			for i, field := range strings.Split(string(raw), string(separator)) {
				name := strings.ToLower(strings.Trim(field, "\"\r\n\t \u00a0"))
				if _, notAddress := netip.ParseAddr(name); notAddress == nil {
					return cols, 0, line, fmt.Errorf("line %d: a binding comes before the header; "+
						"start the file with %s", line, usualHeader)
				}
				col := slices.Index(columnNames[:], strings.ReplaceAll(name, " ", "_"))
				if col >= 0 && col < colDomain && cols[col] >= 0 {
					return cols, 0, line, fmt.Errorf("line %d: two columns are named %s; remove one", line, name)
				}
				if col >= 0 {
					cols[col] = i
				}
			}
			switch {
			case cols[colIPv4] < 0 || cols[colIPv6] < 0:
			case (cols[colPSID] < 0) != (cols[colPSIDLength] < 0):
				return cols, 0, line, fmt.Errorf("line %d: the columns psid and psid_length go together; write %s",
					line, usualHeader)
			default:
				return cols, separator, line, nil
			}
		}
		if strings.TrimSpace(string(raw)) != "" {
			missing = fmt.Errorf("no line names the columns; start the file with %s", usualHeader)
		}
	}
	if errors.Is(err, io.EOF) || errors.Is(err, bufio.ErrBufferFull) {
		err = missing
	}
	return cols, 0, line, err
}

func (c *columns) binding(row []string) (b rules.Binding, err error) {
	var fields [colDomain]string
	for col, at := range c[:colDomain] {
		if at >= len(row) && col != colBRAddress {
			return b, fmt.Errorf("it has %d fields, and %s should be field %d; fill in the row",
				len(row), columnNames[col], at+1)
		}
		if at >= 0 && at < len(row) {
			fields[col] = strings.TrimSpace(row[at])
		}
	}
	ipv4, err4 := address(colIPv4, fields[colIPv4])
	ipv6, err6 := address(colIPv6, fields[colIPv6])
	psid, errPSID := number(colPSID, fields[colPSID], 0xffff)
	length, errLength := number(colPSIDLength, fields[colPSIDLength], 16)
	var br netip.Addr
	if fields[colBRAddress] != "" {
		br, err = address(colBRAddress, fields[colBRAddress])
	}
	if fields[colPSID] == "" && length > 0 {
		errPSID = fmt.Errorf("psid is empty, but psid_length is %d; give the PSID", length)
	}
	for _, err := range [...]error{err4, errPSID, errLength, err6, err} {
		if err != nil {
			return b, err
		}
	}
	return rules.Binding{
		IPv4: ipv4.As4(), IPv6: ipv6.As16(), BRAddress: br.As16(), PSID: uint16(psid), PSIDLength: uint8(length),
	}, nil
}

func address(col int, field string) (netip.Addr, error) {
	a, err := netip.ParseAddr(field)
	switch {
	case col == colIPv4 && a.Is4(), col != colIPv4 && err == nil && a.Is6() && a.Zone() == "" && !a.IsUnspecified():
		return a, nil
	case spreadsheetNumber.MatchString(field):
		return a, fmt.Errorf("%s %.60q looks like an address that a spreadsheet turned into a number; "+
			"format that column as text, and enter it again", columnNames[col], field)
	case col == colIPv4 && leadingZeros.MatchString(field):
		return a, fmt.Errorf("ipv4 %.60q has leading zeros, which some programs read as octal; "+
			"leave them out, as in 192.0.2.7", field)
	case col == colIPv4:
		return a, fmt.Errorf("ipv4 %.60q is not an IPv4 address; write one like 192.0.2.7", field)
	}
	return a, fmt.Errorf("%s %.60q is not an IPv6 address; write one like 2001:db8::7", columnNames[col], field)
}

var (
	leadingZeros      = regexp.MustCompile(`^(\d+\.){0,3}0\d[\d.]*$`)
	spreadsheetNumber = regexp.MustCompile(`^(\d+([.,]\d+)?([eE]\+?\d+)?|\d{1,3}([, ]\d{3})+)$`)
)

func number(col int, field string, most uint64) (uint64, error) {
	if field == "" {
		return 0, nil
	}
	// A column with gaps is often saved as 1.0. More zeros could be a thousand.
	n, err := strconv.ParseUint(strings.TrimSuffix(field, ".0"), 10, 64)
	if err != nil || n > most {
		return 0, fmt.Errorf("%s %.60q is not a whole number from 0 to %d; write one in plain digits",
			columnNames[col], field, most)
	}
	return n, nil
}

// Package bindingfile reads bindings from CSV: a config's bindings_file, an import, or a backup.
package bindingfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"softwired/internal/sys/textfile"
	"softwired/rules"
)

const usualHeader = "ipv4,psid,psid_length,ipv6"

// A Column is one that means something. Others are ignored.
type Column int

// The columns. Those from Domain on are a backup's.
const (
	IPv4 Column = iota
	PSID
	PSIDLength
	IPv6
	BRAddress
	Domain
	Source
	Expires
	Client
	Customer
)

// Header names the columns.
var Header = [...]string{
	"ipv4", "psid", "psid_length", "ipv6", "br_address", "domain", "source", "expires", "client", "customer",
}

// A Row is one binding, and what else its line says.
type Row struct {
	rules.Binding
	Fields  []string
	At      [len(Header)]int // where each column is among the fields, or -1 if the file lacks it
	Unended bool             // the line has no end, so the file may have been cut off
}

// Field returns the text of a column, which is empty if the row lacks it.
func (r *Row) Field(c Column) string {
	if at := r.At[c]; at >= 0 && at < len(r.Fields) {
		return r.Fields[at]
	}
	return ""
}

// Customer returns the operator's own name for the binding.
func (r *Row) Customer() (string, error) {
	name := textfile.Unescape(r.Field(Customer))
	if err := textfile.Check(name); err != nil {
		return "", err
	}
	return name, CheckCustomer(name)
}

// ErrEmpty is for a file that has no text at all, not even a header.
var ErrEmpty = fmt.Errorf("it is empty; a file that is meant to have no bindings still has the line %s", usualHeader)

// ReadInto adds the bindings in the text of its BindingsFile to a domain, which may then have most. A customer's name
// that is too long, or has a control character, is only a warning, since files have long had such a column.
func ReadInto(d *rules.Domain, text io.Reader, most int) (warning string, isUnended bool, err error) {
	last, err := Read(text, func(r *Row) error {
		if len(d.Bindings) >= most {
			return errTooMany
		}
		d.Bindings = append(d.Bindings, r.Binding)
		customer, err := r.Customer()
		switch {
		case err == nil:
			d.Customers = d.Customers.Add(&r.Binding, customer)
		case errors.Is(err, textfile.ErrEncoding):
			return err
		case warning == "":
			warning = fmt.Sprintf("%s: line %d: %v; such bindings have no customer", d.BindingsFile, r.Line, err)
		}
		return nil
	})
	if errors.Is(err, ErrEmpty) {
		return fmt.Sprintf("%s: %v", d.BindingsFile, err), true, nil
	}
	if err != nil {
		return "", false, textfile.Explain(d.BindingsFile, err)
	}
	return warning, last.Unended, nil
}

// Read visits each binding of a text, and returns the last. A row is good only until the next visit.
func Read(text io.Reader, visit func(*Row) error) (*Row, error) {
	r := &Row{}
	missing := ErrEmpty
	rows, err := textfile.OpenRows(text, func(h textfile.Heading) (textfile.Fit, error) {
		if strings.Join(h.Names, "") != "" && !errors.Is(missing, textfile.ErrEncoding) {
			missing = errNoHeader
		}
		if strings.Contains(strings.Join(h.Names, ""), "\x00") {
			missing = textfile.ErrEncoding
		}
		return r.findColumns(h.Names)
	})
	if err != nil || rows.Header.Line == 0 {
		return r, cmp.Or(err, missing)
	}
	for count := 0; ; count++ {
		err := r.next(rows)
		switch {
		case errors.Is(err, io.EOF):
			return r, nil
		case err == nil && count == MaxCount:
			return r, errTooMany
		case err == nil:
			err = visit(r)
		}
		if err != nil {
			return r, fmt.Errorf("line %d: %w", rows.Line, err)
		}
	}
}

var errNoHeader = fmt.Errorf("no line names the columns; start the file with %s", usualHeader)

func (r *Row) findColumns(names []string) (textfile.Fit, error) {
	at := [len(Header)]int(slices.Repeat([]int{-1}, len(Header)))
	for i, name := range names {
		name = strings.ToLower(strings.Trim(name, `" `))
		if _, notAddress := netip.ParseAddr(name); notAddress == nil {
			return textfile.NoFit, fmt.Errorf("a binding comes before the header; start the file with %s", usualHeader)
		}
		c := Column(slices.Index(Header[:], strings.ReplaceAll(name, " ", "_")))
		if c >= 0 && c < Domain && at[c] >= 0 {
			return textfile.NoFit, fmt.Errorf("two columns are named %s; remove one", name)
		}
		if c >= 0 {
			at[c] = i
		}
	}
	switch {
	case at[IPv4] < 0 || at[IPv6] < 0:
		return textfile.NoFit, nil
	case (at[PSID] < 0) != (at[PSIDLength] < 0):
		return textfile.NoFit, fmt.Errorf("the columns psid and psid_length go together; write %s", usualHeader)
	}
	r.At = at
	return textfile.Fits, nil
}

// next reads up to the next binding.
func (r *Row) next(rows *textfile.Rows) error {
	for {
		fields, err := rows.Next()
		if err != nil {
			r.Unended = rows.Unended
			return err
		}
		if !slices.ContainsFunc(fields, func(field string) bool { return field != "" }) {
			continue
		}
		r.Fields = fields
		b, err := r.parse()
		// A row that starts with # is a comment, unless that is in a column of the user's own, and the rest
		// is a binding.
		if err == nil || !strings.HasPrefix(fields[0], "#") {
			r.Binding = b
			r.Line = int32(rows.Line)
			r.Unended = rows.Unended
			return err
		}
	}
}

func (r *Row) parse() (rules.Binding, error) {
	var fields [Domain]string
	for c := range Domain {
		if r.At[c] >= len(r.Fields) && c != BRAddress {
			return rules.Binding{}, fmt.Errorf("it has %d fields, and %s should be field %d; fill in the row",
				len(r.Fields), Header[c], r.At[c]+1)
		}
		fields[c] = r.Field(c)
	}
	return ParseFields(fields)
}

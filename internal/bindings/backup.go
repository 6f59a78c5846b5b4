package bindings

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"softwired/internal/textfile"
	"softwired/rules"
)

// An Import is the bindings of a CSV file, which may be a backup: one with the columns that CSVHeader names.
type Import struct {
	List    []rules.Binding
	IsEmpty bool // the file has not even a header
	// HasCustomers says that the file has that column.
	HasCustomers bool

	names   []byte   // the customers, end to end
	named   []named  // by line
	domain  string   // of all, if it was given
	domains []string // in the file
	cutOff  error    // if the last row so far lacks some of a backup's columns
	saved   []saved  // for the rows that say more than that they were imported into the first of those, by line
}

type named struct {
	line       int32
	start, end uint32
}

type saved struct {
	line    int32
	domain  uint16
	source  Source
	expires int64
	client  Client
}

// ReadImport reads a file whose bindings are all for one domain, or if that is empty, for those that its
// rows name. It appends to list.
func ReadImport(list []rules.Binding, in io.Reader, domain string) (*Import, error) {
	m := &Import{domain: domain}
	var err error
	if m.List, err = readRows(list, in, m.readRest); errors.Is(err, ErrEmpty) && domain != "" {
		m.IsEmpty = true
		err = nil
	}
	return m, cmp.Or(err, m.cutOff)
}

// checkWhole returns an error if a row of a backup could be the start of a longer one. Without its last columns,
// a lease would become a binding that never ends.
func checkWhole(cols *columns, row []string, isUnended, isLease bool) error {
	lacksColumns := len(row) <= max(cols[colSource], cols[colExpires])
	lacksEnd := isUnended && isLease && row[len(row)-1] == "" && len(row)-1 != cols[colCustomer]
	if lacksColumns || lacksEnd {
		return errors.New("the backup is cut off in this row; make it again, or remove the row to restore the others")
	}
	return nil
}

func (m *Import) readCustomer(cols *columns, row []string, line int32) error {
	m.HasCustomers = cols[colCustomer] >= 0
	name, err := cols.customer(row)
	if name != "" {
		m.named = append(m.named, named{line, uint32(len(m.names)), uint32(len(m.names) + len(name))})
		m.names = append(m.names, name...)
	}
	return err
}

func (m *Import) customerAt(line int32) string {
	at, found := slices.BinarySearchFunc(m.named, line, func(n named, line int32) int {
		return cmp.Compare(n.line, line)
	})
	if !found {
		return ""
	}
	return string(m.names[m.named[at].start:m.named[at].end])
}

func (m *Import) readRest(cols *columns, row []string, b *rules.Binding, isUnended bool) error {
	line := b.Line
	if err := m.readCustomer(cols, row, line); err != nil {
		return err
	}
	field := func(col int) string {
		if at := cols[col]; at >= 0 && at < len(row) {
			return row[at]
		}
		return ""
	}
	source := slices.Index(Sources, strings.ToLower(cmp.Or(field(colSource), "import")))
	hasColumns := min(cols[colDomain], cols[colSource], cols[colExpires]) >= 0
	if hasColumns {
		m.cutOff = checkWhole(cols, row, isUnended, Source(source) == FromDHCP)
		if m.cutOff != nil && isUnended {
			return m.cutOff
		}
		if m.cutOff != nil {
			m.cutOff = fmt.Errorf("line %d: %w", line, m.cutOff)
		}
	}
	if m.domain != "" && (!hasColumns || source < 0) {
		return nil // any such columns are the user's own
	}
	s := saved{line: line, source: Source(source)}
	name := textfile.Unescape(field(colDomain))
	at := slices.Index(m.domains, name)
	switch {
	case name == "" && m.domain == "":
		return errors.New("it names no domain; give one with --domain, or add a domain column")
	case source < 0:
		return fmt.Errorf("there is no source %.40q; use one of %s", field(colSource), strings.Join(Sources, ", "))
	case at >= 0:
	case m.domain != "" && len(m.domains) > 0:
		return fmt.Errorf("this is a backup of several domains, %.80q among them; "+
			"leave out --domain to restore each to its own", name)
	case len(m.domains) == 1<<16:
		return errors.New("there are too many domains; check the domain column")
	default:
		at = len(m.domains)
		m.domains = append(m.domains, strings.Clone(name))
	}
	s.domain = uint16(at)
	if text := field(colExpires); text != "" {
		expires, err := time.Parse(time.RFC3339, text)
		s.expires = expires.Unix()
		if err != nil || s.expires <= 0 {
			return fmt.Errorf("expires %.40q cannot be read; write a time such as 2026-12-22T21:03:00Z", text)
		}
	}
	if text := field(colClient); text != "" {
		var client Client // not s.client, or every row's s would be on the heap
		_, err := fmt.Sscanf(text, clientFormat, &client.Hardware, &client.ID)
		if err != nil || len(text) != len(fmt.Sprintf(clientFormat, 0, 0)) {
			return fmt.Errorf("client %.40q is not as binding list wrote it; leave it empty", text)
		}
		s.client = client
	}
	if s != (saved{line: s.line, source: FromImport}) {
		m.saved = append(m.saved, s)
	}
	return nil
}

// Record returns the whole of the binding at an index of the List, which may have been reordered.
func (m *Import) Record(i int) Record {
	r := Record{Binding: m.List[i], Domain: m.domain, Source: FromImport, Customer: m.customerAt(m.List[i].Line)}
	var s saved
	if at, found := slices.BinarySearchFunc(m.saved, r.Line, func(s saved, line int32) int {
		return cmp.Compare(s.line, line)
	}); found {
		s = m.saved[at]
		r.Source = s.source
		r.Expires = s.expires
		r.Client = s.client
	}
	if m.domain == "" {
		r.Domain = m.domains[s.domain]
	}
	return r
}

// Needs reports whether an import would have to use a domain. A backup may name one only for its config's bindings.
func (m *Import) Needs(domain string) bool {
	for i := range m.List {
		if r := m.Record(i); r.Domain == domain && r.Source != FromConfig {
			return true
		}
	}
	return m.domain != ""
}

// Domains returns those that the bindings are for.
func (m *Import) Domains() []string {
	if m.domain != "" {
		return []string{m.domain}
	}
	return m.domains
}

// MatchDomains gives each name in the file that is no domain's to the one domain whose name would be read back as that.
// Spaces at the ends of a cell are lost, and an earlier release did not escape a quote at the start.
func (m *Import) MatchDomains(known []string) {
	for i, name := range m.domains {
		alike := slices.DeleteFunc(slices.Clone(known), func(other string) bool {
			return !slices.Equal(strings.Fields(textfile.Unescape(other)), strings.Fields(name))
		})
		if len(alike) == 1 && !slices.Contains(known, name) {
			m.domains[i] = alike[0]
		}
	}
}

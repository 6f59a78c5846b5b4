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
	domain  string   // of all, if it was given
	domains []string // in the file
	saved   []saved  // for the rows that say more than that they were imported into the first of those, by line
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
		err = nil
	}
	return m, err
}

func (m *Import) readRest(cols *columns, row []string, line int) error {
	field := func(col int) string {
		if at := cols[col]; at >= 0 && at < len(row) {
			return row[at]
		}
		return ""
	}
	source := slices.Index(Sources, strings.ToLower(cmp.Or(field(colSource), "import")))
	isBackup := min(cols[colDomain], cols[colSource], cols[colExpires]) >= 0 && source >= 0
	if m.domain != "" && !isBackup {
		return nil // any such columns are the user's own
	}
	s := saved{line: int32(line), source: Source(source)}
	name := field(colDomain)
	if rest, quoted := strings.CutPrefix(name, "'"); quoted && textfile.AsText(rest) == name {
		name = rest
	}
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
		if _, err := fmt.Sscanf(text, clientFormat, &client.Hardware, &client.ID); err != nil {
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
	r := Record{Binding: m.List[i], Domain: m.domain, Source: FromImport}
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

// Domains returns those that the bindings are for.
func (m *Import) Domains() []string {
	if m.domain != "" {
		return []string{m.domain}
	}
	return m.domains
}

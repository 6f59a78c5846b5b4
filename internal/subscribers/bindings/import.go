package bindings

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/internal/sys/textfile"
	"softwired/rules"
)

// An Import is a list of bindings, which may be a backup: one with all the columns of bindingfile.Header.
type Import struct {
	List    []rules.Binding
	IsEmpty bool // the file has not even a header
	// Unended says that the file has no final line end.
	Unended bool
	// HasCustomers says that the file has that column.
	HasCustomers bool
	// Unit is what a binding's Line counts, for a message: "line" or "entry".
	Unit string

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

// ReadCSV reads a file whose bindings are all for one domain, or if that is empty, for those that its
// rows name. It appends to list.
func ReadCSV(list []rules.Binding, in io.Reader, domain string) (*Import, error) {
	m := &Import{List: list, Unit: "line", domain: domain}
	last, err := bindingfile.Read(in, m.addRow)
	m.Unended = last.Unended
	if errors.Is(err, bindingfile.ErrEmpty) && domain != "" {
		m.IsEmpty = true
		return m, nil
	}
	return m, cmp.Or(err, m.cutOff)
}

// ReadJSON reads an array of api.Binding for one domain, as it comes. If none has a customer, it says nothing of those.
func ReadJSON(in io.Reader, domain string) (*Import, error) {
	m := &Import{Unit: "entry", domain: domain}
	err := api.EachOf(in, func(row *api.Binding) error {
		b, err := Parse(row)
		switch {
		case err != nil:
			return err
		case len(m.List) == bindingfile.MaxCount:
			return errors.New("there are too many; spread them over more relays")
		case row.Expires != nil || row.Domain != "" && row.Domain != domain:
			return errors.New("it expires, or is of another domain; restore a backup as CSV")
		}
		b.Line = int32(len(m.List) + 1)
		m.HasCustomers = m.HasCustomers || row.Customer != ""
		if err := bindingfile.CheckCustomer(row.Customer); err != nil {
			return err
		}
		m.add(b, strings.TrimSpace(row.Customer))
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("entry %d: %w", len(m.List)+1, err)
	}
	return m, nil
}

// checkWhole returns an error if a row of a backup could be the start of a longer one. Without its last columns,
// a lease would become a binding that never ends.
func checkWhole(r *bindingfile.Row, isLease bool) error {
	last := len(r.Fields) - 1
	lacksColumns := last < max(r.At[bindingfile.Source], r.At[bindingfile.Expires])
	lacksEnd := r.Unended && isLease && r.Fields[last] == "" && last != r.At[bindingfile.Customer]
	if lacksColumns || lacksEnd {
		return errors.New("the backup is cut off in this row; make it again, or remove the row to restore the others")
	}
	return nil
}

func (m *Import) add(b rules.Binding, customer string) {
	m.List = append(m.List, b)
	if customer != "" {
		m.named = append(m.named, named{b.Line, uint32(len(m.names)), uint32(len(m.names) + len(customer))})
		m.names = append(m.names, customer...)
	}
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

func (m *Import) addRow(r *bindingfile.Row) error {
	line := r.Line
	customer, err := r.Customer()
	if err != nil {
		return err
	}
	m.HasCustomers = r.At[bindingfile.Customer] >= 0
	m.add(r.Binding, customer)
	source := slices.Index(Sources, strings.ToLower(cmp.Or(r.Field(bindingfile.Source), "import")))
	hasColumns := min(r.At[bindingfile.Domain], r.At[bindingfile.Source], r.At[bindingfile.Expires]) >= 0
	if hasColumns {
		m.cutOff = checkWhole(r, Source(source) == FromDHCP)
		if m.cutOff != nil && r.Unended {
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
	name := textfile.Unescape(r.Field(bindingfile.Domain))
	at := slices.Index(m.domains, name)
	switch {
	case m.domain == "" && textfile.Check(name) != nil:
		return textfile.ErrEncoding
	case name == "" && m.domain == "":
		return errors.New("it names no domain; give one with --domain, or add a domain column")
	case source < 0:
		return fmt.Errorf("there is no source %.40q; use one of %s",
			r.Field(bindingfile.Source), strings.Join(Sources, ", "))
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
	if text := r.Field(bindingfile.Expires); text != "" {
		expires, err := time.Parse(time.RFC3339, text)
		s.expires = expires.Unix()
		if err != nil || s.expires <= 0 {
			return fmt.Errorf("expires %.40q cannot be read; write a time such as 2026-12-22T21:03:00Z", text)
		}
	}
	if text := r.Field(bindingfile.Client); text != "" {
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
// Spaces at the ends of a cell are lost, and a backup of the first release has no escape for a quote at the start.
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

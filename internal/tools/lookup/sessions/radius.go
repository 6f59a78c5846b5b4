package sessions

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/sys/textfile"
)

// accounting follows the sessions of detail files from one record to the next, and from one file to the next.
type accounting struct {
	seed    maphash.Seed
	open    map[uint64][]record // by the session; one for each of its prefixes
	stopped map[uint64]bool     // those whose Stop has come before their Start, as when the files are out of order
}

// endAccounting adds the sessions that never stopped.
func (r *reader) endAccounting() {
	for _, records := range r.accounting.open {
		for i := range records {
			r.add(&records[i])
		}
	}
}

// The attributes that matter.
const (
	statusType = iota
	userName
	sessionID
	nasIPv4
	nasIPv6
	eventTime
	receiptTime
	delayTime
	sessionTime
	attributes
)

var attributeNames = map[string]int{
	"Acct-Status-Type": statusType, "User-Name": userName, "Acct-Session-Id": sessionID,
	"NAS-IP-Address": nasIPv4, "NAS-IPv6-Address": nasIPv6,
	"Event-Timestamp": eventTime, "Timestamp": receiptTime, "Acct-Delay-Time": delayTime,
	"Acct-Session-Time": sessionTime,
}

// A detailFile is one of FreeRADIUS's. A record is a line with the date, an indented line for each attribute,
// and an empty line.
type detailFile struct {
	*reader
	start    place
	values   [attributes][]byte
	prefixes []netip.Prefix
}

func (f *detailFile) line(line []byte) error {
	switch {
	case line == nil && len(f.values[receiptTime]) == 0: // the file ends before a record does
		return nil
	case len(line) == 0 || line[0] != '\t' && line[0] != ' ':
		err := f.endRecord()
		for i := range f.values {
			f.values[i] = f.values[i][:0]
		}
		f.prefixes = f.prefixes[:0]
		f.start = f.place
		return err
	}
	name, value, _ := bytes.Cut(bytes.TrimLeft(line, "\t "), []byte(" = "))
	if at, isWanted := attributeNames[string(name)]; isWanted {
		f.values[at] = append(f.values[at][:0], value...)
	} else if string(name) == "Delegated-IPv6-Prefix" {
		prefix, err := parsePrefix(string(bytes.Trim(value, `"`)))
		f.prefixes = append(f.prefixes, prefix)
		return err
	}
	return nil
}

func (f *detailFile) text(attribute int) string {
	text := string(f.values[attribute])
	if plain, err := strconv.Unquote(text); err == nil {
		return plain
	}
	return strings.Trim(text, `"`)
}

func (f *detailFile) number(attribute int) int64 {
	n, _ := strconv.ParseInt(cmp.Or(f.text(attribute), "0"), 10, 64)
	return n
}

// session returns a hash that is the same in all records of one. A NAS may use an ID again for another user.
func (f *detailFile) session() uint64 {
	a := &f.accounting
	if a.open == nil {
		*a = accounting{maphash.MakeSeed(), map[uint64][]record{}, map[uint64]bool{}}
	}
	var hash uint64
	for _, attribute := range [...]int{sessionID, userName, nasIPv4, nasIPv6} {
		hash = 31*hash + maphash.Bytes(a.seed, f.values[attribute])
	}
	return hash
}

// when returns the time of the record's event. That is the NAS's word, as in radacct, or else the server's.
func (f *detailFile) when() (span, error) {
	at, err := f.times.read(f.text(eventTime))
	received := f.number(receiptTime) - f.number(delayTime)
	switch {
	case err == nil && at.from == at.until:
		return at, nil
	case received > 0:
		return span{received, received}, nil
	}
	return at, err
}

func (f *detailFile) endRecord() error {
	status := f.values[statusType]
	isStop := string(status) == "Stop"
	if len(status) == 0 || bytes.HasPrefix(status, []byte("Accounting-O")) {
		return nil
	}
	a := &f.accounting
	id := f.session()
	records := a.open[id]
	if records == nil && !slices.ContainsFunc(f.prefixes, f.wants) {
		return nil
	}
	now, err := f.when()
	if err != nil {
		return err
	}
	for i := range records {
		if len(f.prefixes) > 0 && !slices.Contains(f.prefixes, records[i].prefix) {
			records[i].doubt = movedPrefix
		}
	}
	isNew := records == nil
	for _, prefix := range f.prefixes {
		if !slices.ContainsFunc(records, func(r record) bool { return r.prefix == prefix }) {
			records = append(records, f.newRecord(prefix, now, isNew))
		}
	}
	switch {
	case isStop:
		f.stop(records, now)
		delete(a.open, id)
		if isNew {
			a.stopped[id] = true
		}
	case !a.stopped[id]:
		a.open[id] = records
	}
	return nil
}

const movedPrefix = "its prefix changed while it lasted, at a time that no record has"

func (f *detailFile) newRecord(prefix netip.Prefix, now span, isFirst bool) record {
	r := record{prefix: prefix, name: cmp.Or(f.text(userName), "session "+f.text(sessionID)), place: f.start}
	r.between(now.plus(-f.number(sessionTime)), noEnd)
	if !isFirst {
		r.doubt = movedPrefix
	}
	return r
}

func (f *detailFile) stop(records []record, now span) {
	start := now.plus(-f.number(sessionTime))
	for _, r := range records {
		hasMoved := r.doubt == movedPrefix
		first := r.possible.from
		if len(f.values[sessionTime]) == 0 {
			start = span{first, first}
		}
		r.doubt = ""
		r.between(span{min(first, start.from), max(first, start.until)}, now)
		if hasMoved {
			r.sure = nothing
			r.doubt = movedPrefix
		}
		f.add(&r)
	}
}

// readTable reads an export of the table radacct, with its header.
func (r *reader) readTable(in io.Reader) error {
	names := []string{"delegatedipv6prefix", "username", "acctstarttime", "acctstoptime"}
	var columns [4]int
	rows, err := textfile.OpenRows(in, func(h textfile.Heading) (textfile.Fit, error) {
		var found [4]int
		for i, name := range names {
			found[i] = slices.IndexFunc(h.Names, func(given string) bool {
				return strings.EqualFold(strings.NewReplacer("_", "", "-", "").Replace(given), name)
			})
			if found[i] < 0 {
				return textfile.NoFit, nil
			}
		}
		columns = found
		return textfile.Fits, nil
	})
	if err != nil || rows.Header.Line == 0 {
		return cmp.Or(err, fmt.Errorf("it is no lease file or forensic log of kea-dhcp6, "+
			"no detail file of FreeRADIUS, and no CSV with the columns %s", strings.Join(names, ", ")))
	}
	for last := slices.Max(columns[:]); ; {
		row, err := rows.Next()
		r.line = rows.Line
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err == nil && len(row) <= last:
			err = errors.New("the row is cut short; export the table again")
		case err == nil:
			err = r.tableRow(row[columns[0]], row[columns[1]], row[columns[2]], row[columns[3]])
		}
		if err != nil {
			return err
		}
	}
}

func isNull(cell string) bool {
	return cell == "" || cell == `\N` || strings.EqualFold(cell, "null") || strings.HasPrefix(cell, "0000-00-00")
}

func (r *reader) tableRow(prefixText, user, startText, stopText string) error {
	if isNull(prefixText) {
		return nil
	}
	prefix, err := parsePrefix(strings.Replace(prefixText, "=2F", "/", 1)) // as rlm_sql may escape it
	if err != nil || !r.wants(prefix) {
		return err
	}
	if isNull(user) {
		user = "a session with no user name"
	}
	start := span{0, never - 1}
	stop := noEnd
	var errStart, errStop error
	if !isNull(startText) {
		start, errStart = r.times.read(startText)
	}
	if !isNull(stopText) {
		stop, errStop = r.times.read(stopText)
	}
	found := record{prefix: prefix, name: strings.Clone(user), place: r.place}
	found.between(start, stop)
	if isNull(startText) {
		found.doubt = "it has no start"
	}
	if err := errors.Join(errStart, errStop, textfile.Check(user)); err != nil {
		return err
	}
	r.add(&found)
	return nil
}

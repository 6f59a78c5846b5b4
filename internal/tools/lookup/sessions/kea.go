package sessions

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// released is the doubt about a lease that a lease file has as removed. Its row has the time of the last renewal.
const released = "its lease was released or removed, and Kea's lease file does not say when"

// A leaseFile is one of Kea's. Each grant and renewal adds a row, and a comma within a field is escaped.
type leaseFile struct {
	*reader
	names  []string
	fields [][]byte
	at     struct{ lifetime, expire, length, hostname, mac, state int }
}

func (f *leaseFile) field(at int) string {
	if at < 0 || at >= len(f.fields) {
		return ""
	}
	return string(f.fields[at])
}

func (f *leaseFile) line(line []byte) error {
	if len(line) == 0 {
		return nil
	}
	if bytes.HasPrefix(bytes.TrimPrefix(line, []byte("\ufeff")), []byte("address,")) {
		f.names = strings.Split(string(line), ",")
		for name, at := range map[string]*int{
			"valid_lifetime": &f.at.lifetime, "expire": &f.at.expire, "prefix_len": &f.at.length,
			"hostname": &f.at.hostname, "hwaddr": &f.at.mac, "state": &f.at.state,
		} {
			*at = slices.Index(f.names, name)
		}
		return nil
	}
	f.fields = slices.AppendSeq(f.fields[:0], bytes.SplitSeq(line, []byte(",")))
	prefix, err := parsePrefix(f.field(0) + "/" + f.field(f.at.length))
	if err != nil || !f.wants(prefix) {
		return err
	}
	lifetime, errLifetime := strconv.ParseInt(f.field(f.at.lifetime), 10, 64)
	expiry, errExpiry := strconv.ParseInt(f.field(f.at.expire), 10, 64)
	if errLifetime != nil || errExpiry != nil {
		return errors.New("its valid_lifetime or expire is no number; mend or remove the row")
	}
	const declined = "1"
	r := record{prefix: prefix, source: kea, place: f.place}
	start := span{expiry - lifetime, expiry - lifetime}
	switch {
	case lifetime == 0 || f.field(f.at.state) == declined:
		r.possible = start
		r.doubt = released
	case lifetime == math.MaxUint32:
		r.name = f.field(1)
		r.between(start, noEnd)
	default:
		r.name = f.field(1)
		r.between(start, span{expiry, expiry})
		r.detail = strings.TrimSpace(f.field(f.at.hostname) + " " + f.field(f.at.mac))
	}
	f.add(&r)
	return nil
}

var (
	forensicDuration = regexp.MustCompile(`^(?:(\d+) days )?(\d+) hrs (\d+) mins (\d+) secs`)
	forensicVerbs    = []string{" Prefix:", " Address:", " address: "} // the last is of an administrator's command
)

// after returns what follows a mark in a text, or nothing.
func after(text, mark string) string {
	_, rest, _ := strings.Cut(text, mark)
	return rest
}

func firstWord(text string) string {
	word, _, _ := strings.Cut(strings.TrimSpace(text), " ")
	return strings.TrimSuffix(word, ",")
}

// forensicLine reads an entry of the log of Kea's hook legal_log, in its default format.
func (r *reader) forensicLine(line []byte) error {
	text := string(line)
	var subject string
	for _, mark := range forensicVerbs {
		if subject = firstWord(after(text, mark)); subject != "" {
			break
		}
	}
	words := strings.SplitN(text, " ", 4)
	if !strings.Contains(subject, ":") || len(words) < 4 {
		return nil // it is of DHCPv4, or names no lease
	}
	if !strings.Contains(subject, "/") {
		// A command does not give the length. A home's address is in the first /64 of any prefix.
		subject += map[bool]string{true: "/64", false: "/128"}[strings.HasSuffix(subject, "::")]
	}
	prefix, err := parsePrefix(subject)
	if err != nil || !r.wants(prefix) {
		return err
	}
	at, err := r.times.read(strings.Join(words[:3], " "))
	if err != nil {
		return fmt.Errorf("%w, or give the zone with --sessions-zone", err)
	}
	found := record{prefix: prefix, source: kea, place: r.place, possible: at}
	if !strings.Contains(text, " has been released") && !strings.Contains(text, " deleted ") {
		found.name = firstWord(after(text, "DUID: "))
		found.detail = forensicDetail(text)
		found.between(at, forensicEnd(text, at))
	}
	r.add(&found)
	return nil
}

func forensicEnd(text string, start span) span {
	m := forensicDuration.FindStringSubmatch(after(text, " for "))
	if m == nil {
		return noEnd
	}
	for i, unit := range []int64{24 * 3600, 3600, 60, 1} {
		n, _ := strconv.ParseInt(m[1+i], 10, 32) // the days may be left out
		start = start.plus(n * unit)
	}
	return start
}

// forensicDetail returns what the DHCPv6 relay said of the line, which is how most ISPs know a customer.
func forensicDetail(text string) string {
	identity, _, _ := strings.Cut(cmp.Or(after(text, "identified by "), after(text, "at location ")), ", context:")
	return strings.Clone(identity)
}

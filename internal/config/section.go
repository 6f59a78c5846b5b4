package config

import (
	"fmt"
	"iter"
	"maps"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A section is one TOML table. Its getters note the first fault in the document and return a
// default, so that a reader need not check after each key.
type section struct {
	doc    *document
	id     string // for finding its line, such as "domain[0].rule[1]"
	place  string // for people, such as `domain "home", rule 2`
	nth    int    // its number in a list, if id and place still lack that
	values map[string]any
}

func (s section) fail(key, format string, args ...any) {
	if s.doc.err == nil {
		s = s.named()
		s.doc.err = s.doc.errorAt(s.id, key, s.place, fmt.Sprintf(format, args...))
	}
}

// named completes the names of a table in a list. That is put off, since few of 100,000 rules need theirs.
func (s section) named() section {
	if s.nth > 0 {
		s.id, s.place, s.nth = fmt.Sprintf("%s[%d]", s.id, s.nth-1), fmt.Sprintf("%s %d", s.place, s.nth), 0
	}
	return s
}

func (s section) has(key string) bool { return s.values[key] != nil }

// unknown returns a key that is not among known, or "".
func (s section) unknown(known []string) string {
	for key := range s.values {
		if !slices.Contains(known, key) {
			keys := slices.Sorted(maps.Keys(s.values)) // so that the same file gets the same error
			return keys[slices.IndexFunc(keys, func(k string) bool { return !slices.Contains(known, k) })]
		}
	}
	return ""
}

func (s section) allow(known []string) {
	if key := s.unknown(known); key != "" {
		s.fail(key, "unknown key %q; %s", key, suggest(key, known))
	}
}

func (s section) require(key, example string) {
	if !s.has(key) {
		s.fail("", "%s is missing; add it, such as %s = %s", key, key, example)
	}
}

func (s section) child(key, id, place string, value any) section {
	values, ok := value.(map[string]any)
	if value != nil && !ok {
		s.fail(key, "%s must be a table; write %s above its keys", key, place)
	}
	return section{doc: s.doc, id: id, place: place, values: values}
}

func (s section) table(key string) section {
	id := strings.TrimPrefix(s.id+"."+key, ".")
	return s.child(key, id, "["+withoutIndexes(id)+"]", s.values[key])
}

// tables returns the sections of a list, each named.
func (s section) tables(key string) (all []section) {
	for _, t := range s.each(key) {
		all = append(all, t.named())
	}
	return all
}

// each visits the sections of a list, with how many are left. It lets go of each one's values after it.
func (s section) each(key string) iter.Seq2[int, section] {
	id := strings.TrimPrefix(s.id+"."+key, ".")
	var list []any
	switch values := s.values[key].(type) {
	case nil:
	case []map[string]any:
		for _, v := range values {
			list = append(list, v)
		}
	case []any:
		list = values
	default:
		s.fail(key, "%s must be a list of tables; write [[%s]], with double brackets, above each", key, withoutIndexes(id))
	}
	return func(yield func(int, section) bool) {
		t := section{doc: s.doc, id: id, place: strings.TrimPrefix(s.place+", "+key, ", ")}
		for i, value := range list {
			var isTable bool
			t.values, isTable = value.(map[string]any)
			if t.nth, list[i] = i+1, nil; !isTable {
				s.fail(key, "%s must be a table; write %s above its keys", key, t.named().place)
			}
			if !yield(len(list)-i, t) {
				return
			}
		}
	}
}

// get returns the value of key, or fallback if it has none.
func get[T any](s section, key string, fallback T, want string) T {
	value, ok := s.values[key].(T)
	if !ok && s.has(key) {
		s.fail(key, "%s is %s; write %s", key, show(s.values[key]), want)
	}
	if !ok {
		return fallback
	}
	return value
}

func show(value any) string {
	switch v := value.(type) {
	case string:
		return fmt.Sprintf("the text %.60q", v)
	case int64, float64, bool:
		return fmt.Sprint(v)
	case map[string]any, []map[string]any:
		return "a table"
	case []any:
		return "a list"
	}
	return "a date"
}

func (s section) text(key string) string {
	return strings.TrimSpace(get(s, key, "", `text in "quotes"`))
}

func (s section) name(example string) string {
	name := s.text("name")
	if s.has("name") && (name == "" || len(name) > maxKey || printable(name) != name) {
		s.fail("name", "name must be 1 to %d bytes of printable text, such as %s", maxKey, example)
		return ""
	}
	return name
}

func (s section) flag(key string, fallback bool) bool {
	return get(s, key, fallback, "true or false, without quotes")
}

func (s section) number(key string, fallback, low, high int) int {
	n := get(s, key, int64(fallback), "a whole number, without quotes")
	if s.has(key) && (n < int64(low) || n > int64(high)) {
		s.fail(key, "%s %d is out of range; use %d to %d", key, n, low, high)
		return fallback
	}
	return int(n)
}

const day = 24 * time.Hour

// ParseDuration is time.ParseDuration, and also takes days, as in "7d".
func ParseDuration(text string) (time.Duration, error) {
	if days, ok := strings.CutSuffix(text, "d"); ok {
		n, err := strconv.ParseUint(days, 10, 16)
		return time.Duration(n) * day, err
	}
	return time.ParseDuration(text)
}

// duration takes seconds, or text such as "90m" or "180d".
func (s section) duration(key string, fallback, low, high time.Duration) time.Duration {
	d := fallback
	if seconds, isNumber := s.values[key].(int64); isNumber {
		d = time.Duration(min(max(seconds, -1), math.MaxInt32)) * time.Second
	} else if s.has(key) {
		d = parsed(s, key, `a time with its unit, such as "90m", "12h" or "180d"`, ParseDuration)
	}
	if d < low || d > high {
		most := high.String()
		if high >= day {
			most = fmt.Sprintf("%dd", high/day)
		}
		s.fail(key, "%s is out of range; use %v to %s", key, low, most)
	}
	return d
}

// path returns a file name, taking a relative one to start at the config.
func (s section) path(key, fallback string) string {
	switch name := s.text(key); {
	case name == "":
		return fallback
	case filepath.IsAbs(name):
		return name
	default:
		return filepath.Join(filepath.Dir(s.doc.path), name)
	}
}

func list[From, To any](s section, key, example string, convert func(From) To) (all []To) {
	for _, item := range get(s, key, []any(nil), "a list, such as "+example) {
		value, ok := item.(From)
		if !ok {
			s.fail(key, "%s has %s in it; write a list such as %s", key, show(item), example)
			return nil
		}
		all = append(all, convert(value))
	}
	return all
}

func (s section) strings(key string) []string {
	return list(s, key, `["a", "b"]`, func(text string) string { return text })
}

// parsed returns what parse makes of the text of key, or the zero value if there is none.
func parsed[T any](s section, key, want string, parse func(string) (T, error)) (value T) {
	if text, ok := s.values[key].(string); ok {
		return parseText(s, key, strings.TrimSpace(text), want, parse)
	}
	if s.has(key) {
		s.fail(key, "%s is %s; write %s, in quotes", key, show(s.values[key]), want)
	}
	return value
}

func parseText[T any](s section, key, text, want string, parse func(string) (T, error)) T {
	value, err := parse(text)
	if err != nil {
		s.fail(key, "%s %.60q cannot be read; write %s", key, text, want)
	}
	return value
}

const wantPrefix = `an address and its length, such as "192.0.2.0/24" or "2001:db8::/40", with no leading zeros`

func (s section) prefix(key string) netip.Prefix {
	return parsed(s, key, wantPrefix, netip.ParsePrefix)
}

func (s section) prefixes(key string) []netip.Prefix {
	return list(s, key, `["192.0.2.0/24"]`, func(text string) netip.Prefix {
		return parseText(s, key, strings.TrimSpace(text), wantPrefix, netip.ParsePrefix)
	})
}

// oneOrMore returns the text of key, or those in its list.
func (s section) oneOrMore(key string) []string {
	if text, isText := s.values[key].(string); isText {
		return []string{strings.TrimSpace(text)}
	}
	all := list(s, key, `["a", "b"]`, strings.TrimSpace)
	if s.has(key) && len(all) == 0 {
		s.fail(key, "%s is empty; put something in the list, or remove the key", key)
	}
	return all
}

var wantAddress = map[int]string{0: `an address with no length`, 4: `an IPv4 address such as "192.0.2.7"`, 6: `an IPv6 address such as "2001:db8::1"`}

// address returns an address of the given IP version, or of either if that is 0.
func (s section) address(key string, version int) netip.Addr {
	return parsed(s, key, wantAddress[version], func(text string) (netip.Addr, error) { return s.parseAddress(key, text, version), nil })
}

func (s section) parseAddress(key, text string, version int) netip.Addr {
	return parseText(s, key, text, wantAddress[version], func(text string) (netip.Addr, error) {
		a, err := netip.ParseAddr(text)
		if err == nil && !usable(a, version) {
			return netip.Addr{}, errWrongKind
		}
		return a, err
	})
}

var errWrongKind = fmt.Errorf("wrong kind of address")

// usable reports whether a is a unicast address of the given IP version, or of either if that is 0.
func usable(a netip.Addr, version int) bool {
	return (version == 0 || a.Is4() == (version == 4)) && a.Zone() == "" && !a.Is4In6() &&
		(a.IsGlobalUnicast() || a.IsLinkLocalUnicast())
}

// suggest says what may have been meant by word.
func suggest(word string, known []string) string {
	best := slices.MinFunc(known, func(a, b string) int { return distance(word, a) - distance(word, b) })
	if distance(word, best) <= max(2, len(best)/3) {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "use one of " + strings.Join(known, ", ")
}

// distance is the number of letters to add, drop or change to get from a to b.
func distance(a, b string) int {
	a = strings.ToLower(a[:min(len(a), 64)])
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			row[j+1], diagonal = min(diagonal, row[j]+1, row[j+1]+1), row[j+1]
		}
	}
	return row[len(b)]
}

package config

import (
	"fmt"
	"strings"
)

// A fault is a mistake in a config. It says where in the model it is, and Parse adds the line.
type fault struct {
	id      string // of the table, such as "domain[0].rule[1]"
	key     string // empty if the fault is in the table as a whole
	place   string // the table for people, such as `domain "home", rule 2`
	problem string
}

func (f *fault) Error() string { return strings.TrimPrefix(f.place+": "+f.problem, ": ") }

// A place is one table of a config. It keeps only the first fault that is found anywhere, so that
// neither decoding nor validation need stop and check after each key.
type place struct {
	first *error
	id    string
	title string
	nth   int // its number in a list, if id and title still lack that
}

func topPlace() place { return place{first: new(error)} }

func (p place) err() error { return *p.first }

func (p place) fail(key, format string, args ...any) {
	if *p.first == nil {
		p = p.numbered()
		*p.first = &fault{id: p.id, key: key, place: p.title, problem: fmt.Sprintf(format, args...)}
	}
}

// unreadable is the fault of a value that is not of the kind that its key wants.
func (p place) unreadable(key string, value any, want string) {
	p.fail(key, "%s %.60q cannot be read; write %s", key, value, want)
}

// numbered completes the names of a table in a list. That is put off, since few of 100,000 rules need theirs.
func (p place) numbered() place {
	if p.nth > 0 {
		p.id = fmt.Sprintf("%s[%d]", p.id, p.nth-1)
		p.title = fmt.Sprintf("%s %d", p.title, p.nth)
		p.nth = 0
	}
	return p
}

// inTable returns the place of a table within this one.
func (p place) inTable(key string) place {
	p = p.numbered()
	inner := place{first: p.first, id: strings.TrimPrefix(p.id+"."+key, ".")}
	inner.title = "[" + withoutIndexes(inner.id) + "]"
	if strings.HasPrefix(p.id, "domain") {
		inner.title = p.title + ", " + inner.title
	}
	return inner
}

// inList returns the place of a list of tables within this one. See item.
func (p place) inList(key string) place {
	p = p.numbered()
	return place{
		first: p.first,
		id:    strings.TrimPrefix(p.id+"."+key, "."),
		title: strings.TrimPrefix(p.title+", "+key, ", "),
	}
}

// item returns the place of the table at an index of a list.
func (p place) item(index int) place {
	p.nth = index + 1
	return p
}

// named has messages call a domain, link or filter by its name, if that can be shown.
func (p place) named(kind, name string) place {
	p = p.numbered()
	if name != "" && len(name) <= maxKey {
		p.title = fmt.Sprintf("%s %q", kind, name)
	}
	return p
}

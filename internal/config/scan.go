package config

import (
	"cmp"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"softwired/internal/sys/textfile"
)

// The limits of a config. The TOML library's memory grows with the square of a key's depth, and by
// hundreds of bytes for each value, so all are checked before it sees the text.
const (
	maxSize    = 32 << 20
	maxLine    = 1 << 20
	maxDepth   = 16 // of brackets, and of the parts of a key
	maxKey     = 256
	maxNames   = 1000 // different keys; a config has a few dozen
	maxRules   = 100_000
	maxDomains = 10_000
	maxItems   = 1_200_000 // keys, tables and the items of lists
)

// A Statement is a table's header, or a key with its value. The TOML library does not say where those are.
type Statement struct {
	Name        string // as it is written, without brackets or quotes
	Brackets    int    // 0 for a key, 1 for a table, and 2 for one of a list
	Table       string // that it starts or is in, such as "domain[0].rule[1]"; only Statements fills this in
	Line        int
	Start, End  int // in the text, with no space or comment
	LastItemEnd int // of a list: where what comes before its closing bracket ends
}

// Statements returns those of a text that Decode takes.
func Statements(text string) (all []Statement) {
	table := ""
	counts := map[string]int{} // of the tables of each list so far
	_ = scan(text, func(s Statement) {
		if s.Brackets > 0 {
			table = ""
			parts := strings.Split(s.Name, ".")
			for i, part := range parts {
				table = strings.TrimPrefix(table+"."+strings.Trim(part, " \t\"'"), ".")
				if i == len(parts)-1 && s.Brackets == 2 {
					counts[table]++
				}
				if n := counts[table]; n > 0 {
					table += fmt.Sprintf("[%d]", n-1)
				}
			}
		}
		s.Table = table
		all = append(all, s)
	})
	return all
}

// A scanner is a pass over TOML that knows only its quotes, comments and punctuation.
type scanner struct {
	statement             Statement // in hand; its Line is 0 between two
	line, lineStart       int
	depth, dots, wordLen  int
	tableDots             int // in the name of the table that the line is in
	items, rules, domains int
	nameStart             int
	names                 map[string]bool
	valued, header        bool // the line has had an =; or it names a table
}

// scan visits the statements of a text, and checks it against the limits.
func scan(text string, visit func(Statement)) error {
	s := scanner{line: 1, names: map[string]bool{}}
	hasStrayBytes := textfile.Check(text) != nil
	for at, next := 0, 0; at < len(text); at = next {
		isWritten := strings.IndexByte("# \t\n", text[at]) < 0
		if isWritten && s.statement.Line == 0 {
			s.statement = Statement{Line: s.line, Start: at}
		}
		next = s.step(text, at)
		if err := s.check(next); err != nil {
			return err
		}
		if isWritten {
			s.statement.LastItemEnd = s.statement.End
			s.statement.End = next
		}
		if isWritten && hasStrayBytes && textfile.Check(text[at:next]) != nil {
			return fmt.Errorf("line %d: %w", s.line, textfile.ErrEncoding)
		}
		if s.statement.Line > 0 && (text[at] == '\n' && s.depth == 0 || next == len(text)) {
			visit(s.statement)
			s.statement = Statement{}
		}
		if last := strings.LastIndexByte(text[at:next], '\n'); last >= 0 {
			s.line += strings.Count(text[at:next], "\n")
			s.lineStart = at + last + 1
		}
	}
	return nil
}

// step takes in the token at an offset, and returns the offset after it.
func (s *scanner) step(text string, at int) (next int) {
	next = at + 1
	switch text[at] {
	case '#':
		if n := strings.IndexByte(text[at:], '\n'); n >= 0 {
			return at + n
		}
		return len(text)
	case '"', '\'':
		next = endOfString(text, at)
	case '[', '{':
		s.header = s.depth == 0 && !s.valued || s.depth == 1 && s.header
		if s.header {
			s.tableDots = 0
			s.statement.Brackets++
		}
		s.items = s.items + 1 + s.deep()
		s.depth++
		s.dots = 0
		s.wordLen = 0
		s.nameStart = next
		return next
	case ']', '}':
		s.depth = max(s.depth-1, 0)
		s.count(text, at)
		s.nameStart = next
		return next
	case '.':
		s.items = s.items + 1 + s.deep()
		s.dots++
	case '=':
		s.count(text, at)
		s.items += s.deep()
		fallthrough
	case ',':
		s.items++
		fallthrough
	case '\n':
		s.dots = 0
		s.wordLen = 0
		s.nameStart = next
		s.header = false
		s.valued = text[at] != '\n'
		return next
	case ' ', '\t':
		return next
	default:
		_, size := utf8.DecodeRuneInString(text[at:])
		next = at + size
	}
	s.wordLen += next - at
	return next
}

// deep is the extra cost of an item that lies deeper than a config's ever do.
func (s *scanner) deep() int { return 4 * max(s.depth+s.dots+s.tableDots-5, 0) }

// count looks at the name that ends at an offset: that of a key, or of a table.
func (s *scanner) count(text string, at int) {
	if text[at] != '=' && !s.header {
		return
	}
	name := strings.Trim(text[s.nameStart:at], " \t\"'")
	s.names[name] = true
	s.statement.Name = cmp.Or(s.statement.Name, name)
	if s.header {
		s.tableDots = s.dots
	}
	switch {
	case s.wordLen > maxKey:
		s.dots = maxDepth
	case text[at] == '=' && (strings.HasSuffix(name, "ipv4_prefix") || strings.HasSuffix(name, "global_prefix")):
		s.rules++
	case text[at] == '=' && strings.HasSuffix(name, "mode"):
		s.domains++
	}
}

func endOfString(text string, at int) int {
	quote := text[at : at+1]
	if strings.HasPrefix(text[at:], quote+quote+quote) {
		quote = text[at : at+3]
	}
	for i := at + len(quote); i < len(text); i++ {
		switch {
		case text[i] == '\\' && quote[0] == '"':
			i++
		case text[i] == '\n' && len(quote) == 1:
			return i
		case strings.HasPrefix(text[i:], quote):
			for len(quote) == 3 && strings.HasPrefix(text[i+1:], quote) { // quotes before the last three are text
				i++
			}
			return i + len(quote)
		}
	}
	return len(text)
}

func (s *scanner) check(at int) error {
	switch {
	case s.depth > maxDepth:
		return fmt.Errorf("line %d: brackets are nested more than %d deep; close them", s.line, maxDepth)
	case s.dots >= maxDepth:
		return fmt.Errorf(`line %d: a key has more than %d parts or %d bytes; put text and addresses in "quotes"`,
			s.line, maxDepth, maxKey)
	case at-s.lineStart > maxLine:
		return fmt.Errorf("line %d: it is longer than %s; break it up", s.line, humanize.IBytes(maxLine))
	case len(s.names) > maxNames:
		return fmt.Errorf("line %d: there are more than %d different keys; check that this is the right file",
			s.line, maxNames)
	case s.rules > maxRules:
		return fmt.Errorf("line %d: there are more than %d rules; use shorter prefixes, or bindings", s.line, maxRules)
	case s.domains > maxDomains:
		return fmt.Errorf("line %d: there are more than %d domains; put rules with the same settings in one",
			s.line, maxDomains)
	case s.items > maxItems:
		return fmt.Errorf("line %d: there are more than %d keys, tables and values; move bindings to a bindings_file",
			s.line, maxItems)
	}
	return nil
}

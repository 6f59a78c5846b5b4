package config

import (
	"fmt"
	"strings"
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

// A scanner is a pass over TOML that knows only its quotes, comments and punctuation.
type scanner struct {
	line, lineStart       int
	depth, dots, wordLen  int
	tableDots             int // in the name of the table that the line is in
	items, rules, domains int
	nameStart             int
	names                 map[string]bool
	valued, header        bool // the line has had an =; or it names a table
}

func checkLimits(text string) error {
	s := scanner{line: 1, names: map[string]bool{}}
	for at := 0; at < len(text); {
		next := s.step(text, at)
		if err := s.check(next); err != nil {
			return err
		}
		if last := strings.LastIndexByte(text[at:next], '\n'); last >= 0 {
			s.line += strings.Count(text[at:next], "\n")
			s.lineStart = at + last + 1
		}
		at = next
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
		return fmt.Errorf("line %d: it is longer than %d MiB; break it up", s.line, maxLine>>20)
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

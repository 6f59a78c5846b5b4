package convert

import (
	"bufio"
	"errors"
	"io"
	"strings"
)

// A snabbScanner reads Snabb's syntax, in which a statement is `key value;` or `key { statements }`.
type snabbScanner struct {
	*Result
	in    *bufio.Reader
	line  int
	text  []byte
	names map[string]string // each spelling of a key is made a string only once
}

const (
	endOfFile   = 0
	aWord       = 'w'
	longestWord = 1 << 16
)

func (r *Result) parseSnabb(in io.Reader, take takeFunc) *node {
	s := &snabbScanner{Result: r, in: bufio.NewReaderSize(in, 1<<16), line: 1, names: map[string]string{}}
	r.base = 0 // as in C, where 010 is 8
	root := &node{name: "file", line: 1}
	s.statements(root, 0, take)
	return root
}

func (s *snabbScanner) statements(parent *node, depth int, take takeFunc) {
	for s.err == nil {
		switch kind := s.next(); {
		case kind == '}' && depth > 0, kind == endOfFile && depth == 0:
			return
		case kind == endOfFile:
			s.fail(parent.line, "the { after %.60s is never closed; add a }, or check that the file is whole",
				parent.name)
		case kind != aWord:
			s.fail(s.line, "%q stands where a key should; remove it, or add the key", kind)
		case depth == deepest:
			s.fail(s.line, "it nests too deeply; close the braces before this")
		default:
			parent.adopt(s.statement(depth, take), take)
		}
	}
}

func (s *snabbScanner) statement(depth int, take takeFunc) *node {
	n := &node{name: s.names[string(s.text)], line: s.line}
	if n.name == "" {
		n.name = localName(string(s.text))
		s.names[string(s.text)] = n.name
	}
	kind := s.next()
	if kind == aWord {
		n.value = string(s.text)
		kind = s.next()
	}
	switch {
	case kind == '{':
		s.statements(n, depth+1, take)
	case n.value == "=" && kind != ';':
		s.fail(n.line, olderSnabb)
	case kind != ';':
		s.fail(n.line, "%.60s has no end; put ; after its value, and quotes round a value that has spaces", n.name)
	}
	return n
}

func (s *snabbScanner) read() byte {
	c, err := s.in.ReadByte()
	if err != nil && !errors.Is(err, io.EOF) || err == nil && c == 0 {
		s.fail(s.line, "it cannot be read as text (%v); give the config, and not its compiled form", err)
	}
	if c == '\n' {
		s.line++
	}
	return c
}

func (s *snabbScanner) peek() byte {
	if next, _ := s.in.Peek(1); len(next) == 1 {
		return next[0]
	}
	return endOfFile
}

// next returns a bracket, a semicolon, endOfFile, or aWord, which is then in s.text.
func (s *snabbScanner) next() byte {
	for {
		switch c := s.read(); {
		case c == endOfFile || c == '{' || c == '}' || c == ';':
			return c
		case c <= ' ':
		case c == '#' || c == '/' && s.peek() == '/':
			s.skipTo("\n")
		case c == '/' && s.peek() == '*':
			s.read()
			s.skipTo("*/")
		case c == '"' || c == '\'':
			s.quoted(c)
			return aWord
		default:
			s.bare(c)
			return aWord
		}
	}
}

func (s *snabbScanner) skipTo(end string) {
	start := s.line
	for last := ""; last != end; {
		c := s.read()
		if c == endOfFile {
			if end != "\n" {
				s.fail(start, "this comment is never closed; add */")
			}
			return
		}
		last += string(rune(c))
		last = last[max(len(last)-len(end), 0):]
	}
}

func (s *snabbScanner) quoted(quote byte) {
	start := s.line
	s.text = s.text[:0]
	for c := s.read(); c != quote; c = s.read() {
		if c == endOfFile || len(s.text) == longestWord {
			s.fail(start, "this quote is never closed; add the other")
			return
		}
		if c == '\\' && quote == '"' {
			c = s.read()
			if c == 'n' || c == 't' {
				c = ' '
			}
		}
		s.text = append(s.text, c)
	}
}

func (s *snabbScanner) bare(first byte) {
	s.text = append(s.text[:0], first)
	for c := s.peek(); c > ' ' && strings.IndexByte("{};", c) < 0 && len(s.text) < longestWord; c = s.peek() {
		s.text = append(s.text, s.read())
	}
}

package kea

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"

	"softwired/internal/sys/textfile"
)

// A source is a config as plain JSON, and where each part of that came from.
type source struct {
	json  []byte
	parts []part
}

type part struct {
	offset int // in the JSON
	path   string
	line   int
}

// Read reads the config of kea-dhcp6, or what its command config-get prints.
func Read(path string) (*Server, error) {
	var s source
	if err := s.include(path, 0); err != nil {
		return nil, err
	}
	type file struct {
		Dhcp6     *Server
		Arguments struct{ Dhcp6 *Server }
	}
	files := make([]file, 1)
	var into any = &files[0]
	if bytes.HasPrefix(bytes.TrimSpace(s.json), []byte("[")) { // as the control agent answers
		into = &files
	}
	if err := json.Unmarshal(s.json, into); err != nil {
		return nil, s.explain(err)
	}
	for _, f := range files {
		if server := cmp.Or(f.Dhcp6, f.Arguments.Dhcp6); server != nil {
			return server, nil
		}
	}
	return nil, fmt.Errorf("%s has no Dhcp6; give the config of kea-dhcp6", path)
}

func (s *source) explain(err error) error {
	offset := len(s.json)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = int(syntax.Offset)
	} else if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = int(mismatch.Offset)
		err = fmt.Errorf("%s may not be a JSON %s", mismatch.Field, mismatch.Value)
	}
	at := s.parts[0]
	for _, p := range s.parts {
		if p.offset < offset {
			at = p
		}
	}
	line := at.line + bytes.Count(s.json[at.offset:offset], []byte("\n"))
	return fmt.Errorf("%s, line %d: %w; see what kea-dhcp6 -t says of it", at.path, line, err)
}

// extras are what Kea takes beyond JSON: comments of three kinds, and includes. Strings are matched only to be kept.
var extras = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"|#.*|//.*|(?s:/\*.*?\*/)|<\?\s*include\s*"([^"\n]+)"\s*\?>`)

func (s *source) include(path string, depth int) error {
	const deepest = 10 // as in Kea
	if depth > deepest {
		return fmt.Errorf("%s: includes nest too deeply; check that none includes itself", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return textfile.Explain(path, err)
	}
	defer file.Close()
	text, err := io.ReadAll(textfile.Decode(file))
	if err != nil {
		return textfile.Explain(path, err)
	}
	s.parts = append(s.parts, part{len(s.json), path, 1})
	for rest := text; len(rest) > 0; {
		match := extras.FindSubmatchIndex(rest)
		if match == nil {
			s.addPlain(rest)
			break
		}
		s.addPlain(rest[:match[0]])
		switch found := rest[match[0]:match[1]]; {
		case found[0] == '"':
			s.json = append(s.json, found...)
		case found[0] != '<':
			s.json = append(s.json, bytes.Repeat([]byte("\n"), bytes.Count(found, []byte("\n")))...)
		default:
			line := 1 + bytes.Count(text[:len(text)-len(rest)+match[1]], []byte("\n"))
			if err := s.include(locate(string(rest[match[2]:match[3]]), path), depth+1); err != nil {
				return fmt.Errorf("%s, line %d: %w", path, line, err)
			}
			s.parts = append(s.parts, part{len(s.json), path, line})
		}
		rest = rest[match[1]:]
	}
	return nil
}

// addPlain adds text that has no string. It blanks a comma before a closing bracket, which Kea allows.
func (s *source) addPlain(text []byte) {
	for _, c := range text {
		if c == ']' || c == '}' {
			if before := bytes.TrimRight(s.json, " \t\r\n"); bytes.HasSuffix(before, []byte(",")) {
				before[len(before)-1] = ' '
			}
		}
		s.json = append(s.json, c)
	}
}

// locate finds an included file. Kea looks in its working directory, which is not known, and is mostly the config's.
func locate(name, from string) string {
	beside := filepath.Join(filepath.Dir(from), name)
	if _, err := os.Stat(beside); err == nil && !filepath.IsAbs(name) {
		return beside
	}
	return name
}

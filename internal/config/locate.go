package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// locate puts the file's name before an error, and adds the line to a fault.
func locate(path, text string, err error) error {
	var f *fault
	if !errors.As(err, &f) {
		return fmt.Errorf("%s: %w", path, err)
	}
	located := *f
	switch line := lineOf(text, f.id, f.key); {
	case line > 0 && f.place == "":
		located.place = fmt.Sprintf("line %d", line)
	case line > 0:
		located.place += fmt.Sprintf(" (line %d)", line)
	}
	return fmt.Errorf("%s: %w", path, &located)
}

var index = regexp.MustCompile(`\[\d+\]`)

func withoutIndexes(id string) string { return index.ReplaceAllString(id, "") }

// lineOf returns the line of a key in the table with this id, or else that of the table's header, or else 0.
func lineOf(text, id, key string) (found int) {
	inner := strings.TrimPrefix(id+"."+key, ".")
	for _, s := range Statements(text) {
		isItsTable := s.Table == inner || strings.HasPrefix(s.Table, inner+"[") || strings.HasPrefix(s.Table, inner+".")
		switch {
		case s.Brackets == 0 && s.Table == id && s.Name == key, s.Brackets > 0 && isItsTable:
			return s.Line
		case s.Brackets > 0 && s.Table == id:
			found = s.Line
		}
	}
	return found
}

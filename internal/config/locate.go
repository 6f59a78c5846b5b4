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

var (
	headerLine = regexp.MustCompile(`^\s*(\[\[?)\s*([\w.-]+)\s*\]`)
	index      = regexp.MustCompile(`\[\d+\]`)
)

func withoutIndexes(id string) string { return index.ReplaceAllString(id, "") }

// lineOf returns the line of a key in the table with this id, or else that of the table's
// header, or else 0. The TOML library keeps no line for each table of a list, so this looks for
// headers as people write them. It runs only for an error.
func lineOf(document, id, key string) (found int) {
	current := ""
	number := 0
	seen := map[string]int{} // how many tables each list has so far
	for text := range strings.Lines(document) {
		number++
		m := headerLine.FindStringSubmatch(text)
		if m == nil {
			if name, _, ok := strings.Cut(text, "="); ok && current == id && strings.Trim(name, " \t\"") == key {
				return number
			}
			continue
		}
		current = ""
		parts := strings.Split(m[2], ".")
		for i, part := range parts {
			parent := current
			current = strings.TrimPrefix(current+"."+part, ".")
			if parent == id && part == key {
				return number
			}
			if i == len(parts)-1 && m[1] == "[[" {
				seen[current]++
			}
			if n := seen[current]; n > 0 {
				current += fmt.Sprintf("[%d]", n-1)
			}
		}
		if current == id {
			found = number
		}
	}
	return found
}

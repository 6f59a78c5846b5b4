package config

import (
	"fmt"
	"regexp"
	"strings"

	"softwired/rules"
)

// A document is a config's text, and the first fault found in it.
type document struct {
	path, text string
	err        error
	bindings   int // in the domains so far
}

func (d *document) errorAt(id, key, place, problem string) error {
	switch line := d.line(id, key); {
	case line > 0 && place == "":
		place = fmt.Sprintf("line %d", line)
	case line > 0:
		place += fmt.Sprintf(" (line %d)", line)
	case place == "":
		return fmt.Errorf("%s: %s", d.path, problem)
	}
	return fmt.Errorf("%s: %s: %s", d.path, place, problem)
}

// blame places a fault that the table found. Those about a key start with its name.
func (d *document) blame(fault *rules.Error, domain *rules.Domain) error {
	id := fmt.Sprintf("domain[%d]", fault.Domain)
	switch {
	case fault.Rule > 0:
		id += fmt.Sprintf(".rule[%d]", fault.Rule-1)
	case fault.Binding > 0 && domain.Bindings[fault.Binding-1].Line > 0:
		return fmt.Errorf("%s: %w", d.path, fault)
	case fault.Binding > 0:
		id += fmt.Sprintf(".binding[%d]", fault.Binding-1)
	}
	key, _, _ := strings.Cut(fault.Problem, " ")
	return d.errorAt(id, key, fault.Place, fault.Problem)
}

var (
	headerLine = regexp.MustCompile(`^\s*(\[\[?)\s*([\w.-]+)\s*\]`)
	index      = regexp.MustCompile(`\[\d+\]`)
)

func withoutIndexes(id string) string { return index.ReplaceAllString(id, "") }

// line returns the line of a key in the section with this id, or else that of the section's
// header, or else 0. The TOML library keeps no line for each table of a list, so this looks for
// headers as people write them. It runs only for an error.
func (d *document) line(id, key string) (found int) {
	current, number := "", 0
	seen := map[string]int{} // how many tables each list has so far
	for text := range strings.Lines(d.text) {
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

package config

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unsafe"

	"github.com/BurntSushi/toml"
	lean "github.com/pelletier/go-toml/v2"
)

// decode reads TOML with two libraries. The first takes a third of the time and memory. The second has
// the last word on what that one refuses: its errors are clearer, and it lets pass a few slips, such as
// a table that is opened twice, which configs in use may have.
func decode(text string) (map[string]any, error) {
	var values map[string]any
	// It only reads the bytes, and a copy of a large config is a tenth of all the memory.
	if lean.Unmarshal(unsafe.Slice(unsafe.StringData(text), len(text)), &values) == nil {
		return values, nil
	}
	values = nil
	_, err := toml.Decode(text, &values)
	if syntax := (toml.ParseError{}); errors.As(err, &syntax) {
		err = fmt.Errorf(`line %d: %s; write key = value, with text and addresses in "quotes"`, syntax.Position.Line, printable(syntax.Message))
	}
	return values, err
}

// printable keeps what a message quotes from the file short, and off the terminal's controls.
func printable(message string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, fmt.Sprintf("%.300s", message))
}

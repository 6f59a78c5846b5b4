package config

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/BurntSushi/toml"
)

// parseTOML returns the tables and values of a text that is within the limits.
func parseTOML(text string) (map[string]any, error) {
	if err := checkLimits(text); err != nil {
		return nil, err
	}
	if values, ok := parseInBatches(text); ok {
		return values, nil
	}
	values, err := parseWhole(text)
	var syntax toml.ParseError
	if errors.As(err, &syntax) {
		return nil, fmt.Errorf(`line %d: %s; write key = value, with text and addresses in "quotes"`,
			syntax.Position.Line, printable(syntax.Message))
	}
	return values, err
}

func parseWhole(text string) (values map[string]any, err error) {
	_, err = toml.Decode(text, &values)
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

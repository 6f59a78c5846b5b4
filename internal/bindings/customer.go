package bindings

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// LongestCustomer is how many bytes the operator's own name for a binding may have.
const LongestCustomer = 128

// CheckCustomer returns an error if a name is too long, or could be more than text to a terminal.
func CheckCustomer(name string) error {
	switch {
	case len(name) > LongestCustomer:
		return fmt.Errorf("customer has %d bytes; use at most %d", len(name), LongestCustomer)
	case !utf8.ValidString(name):
		return fmt.Errorf("customer %q is not UTF-8; save it as that", name)
	case strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("customer %q has a control character; write one line of text", name)
	}
	return nil
}

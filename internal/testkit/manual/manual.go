// Package manual keeps the generated parts of the manual true.
package manual

import (
	"os"
	"strings"
	"testing"
)

const marker = "<!-- make docs writes the rest of this page. -->\n"

// Check fails unless the page at path has text after its marker. If UPDATE_DOCS is set, it puts text there instead.
func Check(t *testing.T, path, text string) {
	t.Helper()
	page, err := os.ReadFile(path)
	head, rest, found := strings.Cut(string(page), marker)
	switch {
	case !found:
		t.Fatalf("%s lacks the line %s%v", path, marker, err)
	case os.Getenv("UPDATE_DOCS") != "":
		if err := os.WriteFile(path, []byte(head+marker+text), 0o644); err != nil {
			t.Fatal(err)
		}
	case rest != text:
		t.Errorf("%s is out of date; run make docs", path)
	}
}

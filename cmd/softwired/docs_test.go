package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"softwired/relay"
)

func TestEveryDropReasonHasARow(t *testing.T) {
	manual, _ := os.ReadFile("../../docs/operations.md")
	for _, reason := range relay.DropReasons() {
		contains(t, string(manual), "| `"+reason+"` |")
	}
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md") {
		text, _ := os.ReadFile(page)
		for _, link := range regexp.MustCompile(`\]\(([^)#]+)#?([^)]*)\)`).FindAllStringSubmatch(string(text), -1) {
			path := filepath.Join(filepath.Dir(page), link[1])
			_, err := os.Stat(path)
			target, _ := os.ReadFile(path)
			heading := regexp.MustCompile(`(?im)^#+ ` + strings.ReplaceAll(link[2], "-", ".") + `$`)
			if err != nil || link[2] != "" && !heading.Match(target) {
				t.Errorf("%s: nothing is at %s", page, link[0])
			}
		}
	}
}

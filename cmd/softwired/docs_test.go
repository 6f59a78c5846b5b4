package main

import (
	"os"
	"testing"

	"softwired/relay"
)

func TestEveryDropReasonHasARow(t *testing.T) {
	manual, _ := os.ReadFile("../../docs/operations.md")
	for _, reason := range relay.DropReasons() {
		contains(t, string(manual), "| `"+reason+"` |")
	}
}

package main

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// layout is the layout in docs/architecture.md, from the top down. A package belongs to the longest name that
// it starts with.
var layout = []string{
	"cmd", "internal/daemon", "internal/ce", "internal/mgmt", "internal/fleet", "internal/control", "internal/tools",
	"internal/subscribers", "internal/config", "internal/store", "internal/api",
	"lcore", "relay", "relay/internal/border", "relay/internal/ce", "relay/internal/fast", "relay/internal", "pktio",
	"rules", "internal/sys",
}

func layerOf(path string) int {
	for path = strings.TrimPrefix(path, "softwired/"); !slices.Contains(layout, path); {
		end := strings.LastIndex(path, "/")
		if end < 0 {
			return -1
		}
		path = path[:end]
	}
	return slices.Index(layout, path)
}

func TestWhatEachPartMustNotKnow(t *testing.T) {
	const imports = `{{join .Imports " "}} `
	for _, c := range []struct{ packages, of, unknown string }{
		{"internal/api", imports, "softwired/"},
		{"internal/config/...", `{{join .Deps " "}}`, "softwired/pktio/dpdk"},
		{"internal/control/...", imports, "net/http"},
		{"bench/...", imports + `{{join .TestImports " "}} {{join .XTestImports " "}}`, "softwired/internal/testkit"},
	} {
		out, err := exec.Command("go", "list", "-f", c.of, "softwired/"+c.packages).Output()
		if err != nil || len(out) == 0 || strings.Contains(string(out), c.unknown) {
			t.Errorf("%s imports %s: %v", c.packages, c.unknown, err)
		}
	}
}

func TestEveryPackageHasTestsOfItsOwn(t *testing.T) {
	const untested = `{{if not (or .TestGoFiles .XTestGoFiles)}}{{.ImportPath}}{{end}}`
	out, err := exec.Command("go", "list", "-f", untested, "softwired/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range strings.Fields(string(out)) {
		if !strings.HasPrefix(name, "softwired/internal/testkit/") {
			t.Errorf("%s has no tests", name)
		}
	}
}

func TestImportsPointDown(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "-f", `{{.ImportPath}} {{join .Imports " "}}`).Output()
	if err != nil || !strings.Contains(string(out), "softwired/rules") {
		t.Fatal(err, string(out))
	}
	for line := range strings.Lines(string(out)) {
		names := strings.Fields(line)
		for _, imported := range names[1:] {
			if strings.HasPrefix(imported, "softwired/") && layerOf(imported) < layerOf(names[0]) {
				t.Errorf("%s imports %s, which is above it or no part of the product", names[0], imported)
			}
		}
	}
}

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
	"cmd", "internal/daemon", "internal/ce", "internal/flowspec", "internal/mgmt", "internal/fleet",
	"internal/monitor", "internal/workers", "internal/control", "internal/api",
	"internal/convert", "internal/plan", "internal/lookup", "internal/capture", "internal/hostcheck",
	"internal/config", "internal/bindings", "internal/fleet/conn", "internal/clock", "internal/fault",
	"internal/config/model", "internal/textfile", "internal/logging",
	"lcore", "relay", "relay/internal/border", "relay/internal/ce", "relay/internal/fast", "relay/internal", "pktio",
	"rules", "internal/hugepages", "internal/timeslice",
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

func TestTheOwnerAndTheAPIsTypesKnowNeitherHTTPNorDPDK(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{join .Imports " "}}`,
		"softwired/internal/control/...", "softwired/internal/api").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, imported := range strings.Fields(string(out)) {
		if imported == "C" || imported == "net/http" || imported == "softwired/pktio/dpdk" {
			t.Errorf("they import %s", imported)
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

//go:build linux && cgo

package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/traffic"
)

const examples = "../deploy/examples/"

func TestTheRFCsSizesAreBroughtWithinWhatTheRelayNeedNotCut(t *testing.T) {
	for name, want := range map[string]string{
		"map-t": "[64 128 256 512 768 1024 1280 1498 imix]",
		"map-e": "[64 128 256 512 768 1024 1280 1478 imix]",
		"6rd":   "[84 128 256 512 768 1024 1280 1498 imix]",
	} {
		c, err := config.Load(examples + name + ".toml")
		if err != nil {
			t.Fatal(err)
		}
		for i := range c.Links {
			c.Links[i].MTU = 1500
		}
		flows, _ := traffic.Flows(c.Table, 10, rand.New(rand.NewPCG(1, 1)))
		smallest, largest := frameLimits(c, flows, 0)
		mixes, _ := chooseMixes(nil, smallest, largest)
		var got []string
		for _, m := range mixes {
			got = append(got, m.name)
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestAMistakeIsNamedBeforeAnyPortIsOpened(t *testing.T) {
	taken := filepath.Join(t.TempDir(), "taken")
	if err := os.WriteFile(taken+".json", []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	good := "run --config " + examples + "map-t.toml --device eth0 "
	for args, want := range map[string]string{
		"run --device eth0":             "--config is missing",
		"run --config x --internet a":   "--internet and --access",
		good + "--memif m":              "or with --memif",
		good + "--tests speed":          `--tests has "speed"; use conformance, peak`,
		good + "--directions left":      "use down, up or both",
		good + "--sizes 9000":           "use 64 to ",
		good + "--tolerance 1":          "write 0.0001",
		good + "--trial 0":              "above 0",
		good + "--out " + taken:         "a name that is free",
		good + "--out /nowhere/at/all/": "a folder that you may write to",
	} {
		root := newRoot()
		root.SetArgs(strings.Fields(args))
		if err := root.Execute(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", args, err)
		}
	}
	left, _ := filepath.Glob(taken + "*")
	if text, _ := os.ReadFile(taken + ".json"); string(text) != "mine" || len(left) != 1 {
		t.Errorf("the files are %v, and the one that was there has %q", left, text)
	}
}

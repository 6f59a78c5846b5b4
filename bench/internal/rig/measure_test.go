//go:build linux

package rig

import (
	"fmt"
	"strings"
	"testing"
)

func TestARatioIsTheMedianOfEachRoundsOwn(t *testing.T) {
	var p pair
	p.add(1, 10)
	p.add(6, 8)
	p.add(10, 20)
	if got := strings.Join(p.cells(), " "); got != "6.0 10.0 0.50" {
		t.Errorf("got %s", got)
	}
}

func TestScalingEndsWithEveryCore(t *testing.T) {
	for cores, want := range map[int]string{2: "[1 2]", 6: "[1 2 4 6]", 8: "[1 2 4 8]"} {
		if got := fmt.Sprint(workerCounts(cores)); got != want {
			t.Errorf("%d cores: %s", cores, got)
		}
	}
}

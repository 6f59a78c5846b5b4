package count

import (
	"slices"
	"testing"

	"softwired/relay/internal/verdict"
)

func TestCountersFollowTheirNames(t *testing.T) {
	var c Tally
	c.Name([]string{"", "a", "b"})
	c.Count(verdict.Forwarded, 2, true, 2, 100)
	c.Count(verdict.NoRule, 1, true, 1, 0)
	c.Count(verdict.Held, 2, true, 1, 0)
	if moved := c.Name([]string{"", "a", "b"}); moved != nil {
		t.Errorf("the same names moved them: %v", moved)
	}
	moved := c.Name([]string{"", "b", "c"})
	if !slices.Equal(moved, []int{0, 0, 1}) || c.Domains[1] != (Domain{Down: Traffic{2, 100}}) || c.Domains[2] != (Domain{}) || c.Dropped[verdict.NoRule] != 1 {
		t.Errorf("moved %v: %+v", moved, c)
	}
}

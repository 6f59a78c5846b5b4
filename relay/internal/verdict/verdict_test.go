package verdict

import (
	"regexp"
	"testing"
)

func TestEachVerdictHasANameOfItsOwnThatCanBeALabel(t *testing.T) {
	seen := map[string]bool{}
	for v := range Count {
		if seen[v.String()] || !regexp.MustCompile(`^[a-z_]+$`).MatchString(v.String()) {
			t.Errorf("verdict %d is called %q", v, v)
		}
		seen[v.String()] = true
	}
}

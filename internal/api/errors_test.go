package api

import (
	"fmt"
	"io"
	"testing"
)

func TestAnErrorKeepsItsKindWhenItIsWrapped(t *testing.T) {
	for want, err := range map[Kind]error{ConfigRefused: Errorf(ConfigRefused, "line %d", 3), Internal: io.EOF} {
		if got := KindOf(fmt.Errorf("relay.toml: %w", err)); got != want {
			t.Errorf("%v is of kind %d, want %d", err, got, want)
		}
	}
}

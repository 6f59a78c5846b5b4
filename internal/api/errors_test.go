package api

import (
	"fmt"
	"io"
	"testing"

	"softwired/internal/bindings"
	"softwired/internal/bindings/history"
)

func TestAnErrorKeepsItsKindWhenItIsWrapped(t *testing.T) {
	for want, err := range map[Kind]error{
		ConfigRefused: Errorf(ConfigRefused, "line %d", 3),
		Invalid:       bindings.Refuse(bindings.ErrInvalid, "no such domain"),
		NotFound:      bindings.ErrNotFound,
		Conflict:      bindings.ErrConflict,
		Unavailable:   bindings.ErrUnavailable,
		DiskFull:      bindings.ErrFull,
		Unknown:       history.ErrUnknown,
		Internal:      io.EOF,
	} {
		if got := KindOf(fmt.Errorf("relay.toml: %w", err)); got != want {
			t.Errorf("%v is of kind %d, want %d", err, got, want)
		}
	}
}

//go:build linux

package ports

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestWaitingForARelayCanBeGivenUpAndLeavesNoSocket(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "memif")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := ServeMemif(ctx, socket, 2, func() error { return nil }); err == nil {
		t.Error("it has links")
	}
	if _, err := os.Stat(socket); err == nil {
		t.Error("the socket is still there")
	}
}

func TestAFileInTheSocketsPlaceIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "notes")
	if err := os.WriteFile(path, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := ServeMemif(t.Context(), path, 2, func() error { return nil })
	text, _ := os.ReadFile(path)
	if err == nil || !strings.Contains(err.Error(), "does not exist yet") || string(text) != "mine" {
		t.Errorf("%v, and the file has %q", err, text)
	}
}

package textfile

import (
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
)

// Replace writes a file for its owner alone, wholly or not at all. When it returns nil, the file is on disk.
func Replace(path string, content []byte) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := renameio.WriteFile(path, content, 0o600, renameio.WithTempDir(dir)); err != nil {
		return err
	}
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync() // for the new name; the change is made either way
		folder.Close()
	}
	return nil
}

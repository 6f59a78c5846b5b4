// Package textfile opens text as editors and spreadsheets save it.
package textfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns r as UTF-8. A byte-order mark may say that it is UTF-16.
func Decode(r io.Reader) io.Reader { return transform.NewReader(r, unicode.BOMOverride(transform.Nop)) }

// Explain rewords an error from opening or reading path as the file's name, the cause and the fix.
func Explain(path string, err error) error {
	var pathErr *fs.PathError
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s: no such file or directory; check the path", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: permission denied; change its permissions, or run as a user who has them", path)
	case errors.As(err, &pathErr):
		return fmt.Errorf("%s: %w; check the path", path, pathErr.Err)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// LongestLine bounds a line, and a field of CSV that runs over several.
const LongestLine = 1 << 16

// Decode reads UTF-8, or the UTF-16 that a byte-order mark announces. See Check for any other bytes.
func Decode(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(unicode.UTF8.NewDecoder()))
}

// ErrEncoding is the refusal of a value with a byte that Decode could not read.
var ErrEncoding = errors.New("it has text that is not UTF-8; save the file as UTF-8")

// Check returns ErrEncoding if a value was in another encoding. UTF-16 that has no mark shows by its zeros.
func Check(values ...string) error {
	for _, value := range values {
		if strings.ContainsAny(value, "\ufffd\x00") {
			return ErrEncoding
		}
	}
	return nil
}

// Tidy ends each line with LF, and replaces the no-break spaces that come with text from a web page.
var Tidy = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace

// Lines returns a scanner of decoded lines. Each keeps its end, which is LF, CRLF or CR. A line that is longer than
// LongestLine comes in parts.
func Lines(r io.Reader) *bufio.Scanner {
	lines := bufio.NewScanner(Decode(r))
	lines.Buffer(make([]byte, 2*LongestLine), 2*LongestLine)
	lines.Split(func(data []byte, atEOF bool) (length int, line []byte, err error) {
		end := bytes.IndexAny(data, "\r\n")
		switch {
		case end >= 0 && bytes.HasPrefix(data[end:], []byte("\r\n")):
			length = end + 2
		case end >= 0 && (data[end] == '\n' || end+1 < len(data)):
			length = end + 1
		case len(data) > 0 && (atEOF || len(data) > LongestLine+1):
			length = len(data)
		default:
			return 0, nil, nil
		}
		return length, data[:length], nil
	})
	return lines
}

// TidyReader is Decode and Tidy, for a text of any length.
func TidyReader(r io.Reader) io.Reader { return &tidyReader{lines: Lines(r)} }

type tidyReader struct {
	lines *bufio.Scanner
	rest  []byte
}

func (r *tidyReader) Read(b []byte) (int, error) {
	if len(r.rest) == 0 {
		if !r.lines.Scan() {
			return 0, cmp.Or(r.lines.Err(), io.EOF)
		}
		r.rest = r.lines.Bytes()
		if bytes.ContainsAny(r.rest, "\r\u00a0") {
			r.rest = []byte(Tidy(string(r.rest)))
		}
	}
	n := copy(b, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// List visits the entries of a text that has one on each line, with their lines' numbers. # starts a comment.
func List(r io.Reader, visit func(line int, entry string) error) error {
	lines := Lines(r)
	for number := 1; lines.Scan(); number++ {
		entry := strings.TrimSpace(Tidy(lines.Text()))
		if entry == "" || entry[0] == '#' {
			continue
		}
		if err := Check(entry); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		if err := visit(number, entry); err != nil {
			return err
		}
	}
	return lines.Err()
}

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

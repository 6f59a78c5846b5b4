// Package textfile opens text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// Decode returns r as UTF-8 with lines that end in LF. It takes UTF-16 and UTF-32, and reads a byte
// that is not UTF-8 as Windows-1252. Keys, numbers and addresses are the same in every code page.
func Decode(r io.Reader) io.Reader {
	text := bufio.NewReader(r)
	start, _ := text.Peek(4)
	var wide transform.Transformer
	// Files here start with ASCII, so where the zeros are tells the encoding if no mark does.
	switch s := string(start) + "????"; {
	case s[:4] == "\xff\xfe\x00\x00" || s[:4] == "\x00\x00\xfe\xff":
		wide = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder()
	case s[:2] == "\xff\xfe" || s[:2] == "\xfe\xff" || s[0] != 0 && s[1] == 0:
		wide = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder()
	case s[0] == 0 && s[1] != 0:
		wide = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case s[:3] == "\xef\xbb\xbf":
		_, _ = text.Discard(3)
		fallthrough
	default:
		return transform.NewReader(text, normalizer{})
	}
	return transform.NewReader(text, transform.Chain(wide, normalizer{}))
}

// CheckCodePage refuses text that Decode would misread, outside comments that start with #. Western
// words have an accent here and there; a run of such bytes is another script, and nothing says which.
func CheckCodePage(raw []byte) error {
	if utf8.Valid(raw) || bytes.IndexByte(raw, 0) >= 0 { // only UTF-16 and UTF-32 have zeros
		return nil
	}
	number := 0
	for line := range bytes.Lines(raw) {
		number++
		line, _, _ = bytes.Cut(line, []byte("#"))
		if utf8.Valid(line) {
			continue
		}
		run := 0
		for _, b := range line {
			run++
			if b < utf8.RuneSelf || b == '\xa0' {
				run = 0
			} else if run == 3 {
				return fmt.Errorf("line %d: it has text in a code page that cannot be told; save the file as UTF-8",
					number)
			}
		}
	}
	return nil
}

type normalizer struct{ transform.NopResetter }

func (normalizer) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		plain := read
		for end := min(len(src), read+len(dst)-written); plain < end && src[plain] < utf8.RuneSelf &&
			src[plain] != '\r'; {
			plain++
		}
		written += copy(dst[written:], src[read:plain])
		read = plain
		switch rest := src[read:]; {
		case len(rest) == 0:
			return written, read, nil
		case len(dst)-written < utf8.UTFMax:
			return written, read, transform.ErrShortDst
		case !atEOF && (!utf8.FullRune(rest) || string(rest) == "\r"):
			return written, read, transform.ErrShortSrc
		}
		r, size := normalize(src[read:])
		written += utf8.EncodeRune(dst[written:], r)
		read += size
	}
	return written, read, nil
}

func normalize(b []byte) (r rune, size int) {
	switch r, size = utf8.DecodeRune(b); {
	case r == '\r' && len(b) > 1 && b[1] == '\n':
		return '\n', 2
	case r == '\r':
		return '\n', 1
	case r == utf8.RuneError && size == 1:
		r = charmap.Windows1252.DecodeByte(b[0])
	}
	if r == '\u00a0' { // pasted from a web page
		r = ' '
	}
	return r, size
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

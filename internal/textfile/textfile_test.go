package textfile

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestDecode(t *testing.T) {
	for name, raw := range map[string]string{
		"a byte-order mark": "\xef\xbb\xbfa é\n",
		"Windows-1252":      "a\xa0\xe9\r\n",
		"CR alone":          "a é\r",
		"UTF-16":            "\xff\xfea\x00 \x00\xe9\x00\r\x00\n\x00",
		"with no mark":      "\x00a\x00 \x00\xe9\x00\n",
	} {
		got, err := io.ReadAll(Decode(iotest.OneByteReader(strings.NewReader(raw))))
		if err != nil || string(got) != "a é\n" {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

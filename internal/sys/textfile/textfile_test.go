package textfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// readAll returns each row after the header a,b as its line, its fields and any error.
func readAll(t *testing.T, text string) (all []string) {
	rows, err := OpenRows(iotest.OneByteReader(strings.NewReader(text)), func(h Heading) (Fit, error) {
		if slices.Equal(h.Names, []string{"a", "b"}) {
			return Fits, nil
		}
		return NoFit, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for {
		row, err := rows.Next()
		if row == nil {
			return all
		}
		all = append(all, fmt.Sprintf("%d %s %.11v", rows.Line, strings.Join(row, "/"), cmp.Or(err, Check(row...))))
	}
}

func TestRowsAsPeopleSaveThem(t *testing.T) {
	for name, c := range map[string]struct{ text, want string }{
		"a byte-order mark":      {"\ufeffa,b\n1,é\n", "2 1/é <nil>"},
		"UTF-16":                 {"\xff\xfea\x00,\x00b\x00\r\x00\n\x00\xe9\x00", "2 é <nil>"},
		"CR alone":               {"a;b\r\r1;2\r3;4", "3 1/2 <nil>|4 3/4 <nil>"},
		"tabs, and a gap":        {"title\na\tb\n\t2\n", "3 /2 <nil>"},
		"spaces round quotes":    {"a , b\n \"1,5\" , \"2\" \n", "2 1,5/2 <nil>"},
		"a no-break space":       {"a,b\n1\u00a05,2\n", "2 1 5/2 <nil>"},
		"an inch":                {"a,b\n19\" rack,2\n", "2 19\" rack/2 <nil>"},
		"a field of two lines":   {"a,b\n\"1\r\n\r\n5\",2\n3,4\n", "2 1\n\n5/2 <nil>|5 3/4 <nil>"},
		"a stray byte elsewhere": {"M\xe4rz\na,b\n1,2\n", "3 1/2 <nil>"},
		"a stray byte in a cell": {"a,b\n1,\xc4\n", "2 1/\ufffd it has text"},
		"an open quote":          {"a,b\n1,\"2\n3,4\n5,\"6\"\n", "2 1/2 a quote is |3 3/4 <nil>|4 5/6 <nil>"},
		"a line with no end": {"a,b\n" + strings.Repeat("x", 2*LongestLine) + "\n3,4",
			"2  it is longe|3 3/4 <nil>"},
	} {
		if got := strings.Join(readAll(t, c.text), "|"); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

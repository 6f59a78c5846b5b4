package bindings

import (
	"bytes"
	"encoding/csv"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"softwired/rules"
)

const clean = "ipv4,psid,psid_length,ipv6\n192.0.2.7,1,6,2001:db8::a\n192.0.2.8,0,0,2001:db8::b\n"

func read(text string) ([]rules.Binding, error) {
	nothing := func(*columns, []string, *rules.Binding, bool) error { return nil }
	list, err := readRows(nil, iotest.HalfReader(strings.NewReader(text)), nothing)
	for i := range list {
		list[i].Line = 0
	}
	return list, err
}

var asSaved = map[string]string{
	"clean":                clean,
	"a mark and CRLF":      "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
	"CR alone":             strings.ReplaceAll(clean, "\n", "\r"),
	"no last newline":      strings.TrimSpace(clean),
	"capitals and spaces":  strings.ToUpper(strings.ReplaceAll(clean, ",", " , ")),
	"semicolons":           strings.ReplaceAll(clean, ",", ";"),
	"numbers with a point": strings.Replace(clean, ",1,6,", ",1.0,6.0,", 1),
	"tabs":                 strings.ReplaceAll(clean, ",", "\t"),
	"quotes": `"` +
		strings.TrimSuffix(strings.NewReplacer(",", `","`, "\n", "\"\n\"").Replace(clean), `"`),
	"a title and empty rows": "Subscribers, M\xe4rz;;\n\n" + strings.ReplaceAll(clean, "\n", "\n,,,\n\n"),
	"Excel's separator line": "sep=;\n" + strings.ReplaceAll(clean, ",", ";"),
	"other columns, reordered": "name,IPv6,PSID Length,psid,ipv4\n\"M\xfcller, \"\"A\"\"\n" +
		"flat 2\",2001:db8::a,6,1,192.0.2.7\nB,2001:db8::b,,,192.0.2.8\n",
	"a # that starts a row": "id,ipv4,psid,psid_length,ipv6\n# a note\n#17,192.0.2.7,1,6,2001:db8::a\n" +
		"#18,192.0.2.8,0,0,2001:db8::b\n",
	"a row commented out": clean + "#192.0.2.9,0,0,2001:db8::c\n",
	"an inch in a note": "ipv4,psid,psid_length,ipv6,note\n192.0.2.7,1,6,2001:db8::a,19\" rack\n" +
		"192.0.2.8,0,0,2001:db8::b,\n",
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := []rules.Binding{
		{IPv4: [4]byte{192, 0, 2, 7}, IPv6: netip.MustParseAddr("2001:db8::a").As16(), PSID: 1, PSIDLength: 6},
		{IPv4: [4]byte{192, 0, 2, 8}, IPv6: netip.MustParseAddr("2001:db8::b").As16()},
	}
	for name, text := range asSaved {
		wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(
			strings.TrimPrefix(text, "\ufeff"))
		for _, text := range []string{text, wide} {
			if got, err := read(text); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s: %v, %v", name, got, err)
			}
		}
	}
}

func TestWhatIsAmbiguousIsRefused(t *testing.T) {
	for want, text := range map[string]string{
		`line 4: ipv4 "192.000.002.010" has leading zeros`:  clean + "192.000.002.010,0,0,2001:db8::c",
		`line 4: ipv4 "192168100200" looks like an address`: clean + "192168100200,0,0,2001:db8::c",
		`line 4: ipv4 "1.92168E+11" looks like an address`:  clean + "1.92168E+11,0,0,2001:db8::c",
		`line 4: psid "1.000" is not a whole number`:        clean + "192.0.2.9,1.000,12,2001:db8::c",
		"line 4: psid is empty":                             clean + "192.0.2.9,,6,2001:db8::c",
		"line 4: it has 3 fields":                           clean + "192.0.2.9,1,6",
		"line 4: it is longer than 64 KiB":                  clean + strings.Repeat("x", 1<<20),
		"line 2: a quote is not closed": "ipv4,ipv6,note\n192.0.2.7,2001:db8::a,\"one\n" +
			"192.0.2.8,2001:db8::b,two\n",
		"line 1: a binding comes before the header":          "192.0.2.7,1,6,2001:db8::a\n",
		"line 1: the columns psid and psid_length go togeth": "ipv4,psid,ipv6\n",
		"line 1: two columns are named ipv4":                 "ipv4,IPv4,ipv6\n",
		"no line names the columns":                          "hello\n",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.200v, want %s", err, want)
		}
	}
}

func TestTooManyAreRefusedUnread(t *testing.T) {
	path := filepath.Join(t.TempDir(), "many.csv")
	_ = os.WriteFile(path, []byte("ipv4,ipv6\n"+strings.Repeat("1.1.1.1,not read\n", 1000)), 0o644)
	_, err := ReadFile(&rules.Domain{BindingsFile: path}, 500)
	if err == nil || !strings.Contains(err.Error(), "many.csv: there are more than") {
		t.Error(err)
	}
}

// FuzzCSV checks that whatever is read comes back the same from what list writes, under any domain's name.
func FuzzCSV(f *testing.F) {
	for _, text := range asSaved {
		f.Add(text, "=a\",\n#")
	}
	f.Fuzz(func(t *testing.T, text, domain string) {
		list, err := read(text)
		if err != nil || len(domain) > 256 {
			return
		}
		var written bytes.Buffer
		rows := [][]string{CSVHeader}
		for _, b := range list {
			row := (&Record{Binding: b, Domain: domain}).Row()
			rows = append(rows, row.CSV())
			if strings.HasPrefix(rows[len(rows)-1][5], "=") {
				t.Fatal("a formula")
			}
		}
		_ = csv.NewWriter(&written).WriteAll(rows)
		if again, err := read(written.String()); err != nil || !slices.Equal(again, list) {
			t.Fatalf("%v became %v, %v", list, again, err)
		}
	})
}

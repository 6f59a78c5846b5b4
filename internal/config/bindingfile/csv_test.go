package bindingfile

import (
	"errors"
	"fmt"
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

func read(text string) (list []rules.Binding, err error) {
	_, err = Read(iotest.HalfReader(strings.NewReader(text)), func(r *Row) error {
		r.Line = 0
		list = append(list, r.Binding)
		return nil
	})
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
		"save the file as UTF-8":                             "i\x00p\x00v\x004\x00",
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
	file, _ := os.Open(path)
	defer file.Close()
	if _, err := Reserve(nil, file, 500); !errors.Is(err, errTooMany) {
		t.Error(err)
	}
}

func TestACustomerInAnotherEncodingIsRefused(t *testing.T) {
	for _, name := range []string{"\xc8\xe2\xe0\xed", "M\xfcller"} {
		_, _, err := ReadInto(&rules.Domain{}, strings.NewReader("ipv4,ipv6,customer\n192.0.2.1,::1,"+name), 10)
		if !strings.Contains(fmt.Sprint(err), "line 2: it has text that is not UTF-8; save the file as UTF-8") {
			t.Errorf("%q: %v", name, err)
		}
	}
}

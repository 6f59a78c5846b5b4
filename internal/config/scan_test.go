package config

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func loadText(t testing.TB, text string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "relay.toml")
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestConfigsAsPeopleSaveThem(t *testing.T) {
	clean := strings.Replace(good, "home", "Zürich", 1)
	encode := func(e encoding.Encoding) string {
		text, _ := e.NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		return text
	}
	want := mustParse(t, clean)
	for name, text := range map[string]string{
		"a byte-order mark":              "\ufeff" + clean,
		"UTF-16":                         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16, big-endian":             encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"a mark, and a Cyrillic comment": "\ufeff" + clean + "# \xc4\xee\xec\n",
		"a Cyrillic comment":             clean + "# \xc4\xee\xec\n",
		"CR alone":                       strings.ReplaceAll(clean, "\n", "\r"),
		"capitals":                       strings.NewReplacer("map-t", "MAP-T", "db8", "DB8").Replace(clean),
		"stray spaces":                   strings.NewReplacer(`= "`, "\u00a0=\t\" ", "\"\n", " \" \n").Replace(clean),
		"brackets in a comment":          clean + "# " + strings.Repeat("[.", 100),
	} {
		got, err := loadText(t, text)
		if err != nil || !reflect.DeepEqual(got.Domains, want.Domains) || !reflect.DeepEqual(got.Links, want.Links) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAValueInAnotherEncodingIsRefused(t *testing.T) {
	for name, text := range map[string]string{
		"Windows-1251":        "[[domain]]\nname = \"\xc4\xee\xec\"\n",
		"Windows-1252":        "\ufeff[[domain]]\nname = \"Z\xfcrich\"\n",
		"a no-break space":    "[[domain]]\nname\xa0= \"home\"\n",
		"UTF-16 with no mark": "\n\x00a\x00",
	} {
		_, err := loadText(t, text)
		if !strings.Contains(fmt.Sprint(err), "line 2: it has text that is not UTF-8; save the file as UTF-8") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func manyRules(n int) string {
	var text strings.Builder
	text.WriteString("[[domain]]\nname = \"many\"\nmode = \"map-t\"\ndmr = \"2001:db8:ffff::/64\"\n")
	for i := range n {
		fmt.Fprintf(&text,
			"[[domain.rule]]\nipv4_prefix = \"%d.%d.%d.0/24\"\nipv6_prefix = \"3fff:%x:%x00::/40\"\nea_length = 16\n",
			10+i>>16, i>>8&255, i&255, i>>8, i&255)
	}
	return text.String()
}

func allocated(f func()) (megabytes float64) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return float64(after.TotalAlloc-before.TotalAlloc) / (1 << 20)
}

func TestLimitsAreRefusedBeforeTheyCost(t *testing.T) {
	if testing.Short() {
		return
	}
	var different strings.Builder
	for i := range 1 << 20 {
		fmt.Fprintf(&different, "k%d = 1\n", i)
	}
	for want, text := range map[string]string{
		"larger than 32 MiB":          strings.Repeat("#\n", maxSize/2+1),
		"more than 100000 rules":      manyRules(maxRules + 1),
		"more than 10000 domains":     strings.Repeat("[[domain]]\nmode = 1\n", maxDomains+1),
		"line 1: brackets are nested": "a = " + strings.Repeat("[", 8<<20),
		"line 2: brackets are nested": "\na = " + strings.Repeat("{b = ", 1<<20),
		"line 3: brackets are nested": "a = '''\n''''\nb = " + strings.Repeat("[\t", 1<<20),
		"line 1: a key has more":      strings.Repeat("a.", 1e6) + "b = 1",
		"line 2: a key has more":      "\n[" + strings.Repeat(`"a" . `, 1e5) + "b]",
		"line 3: a key has more":      "\n\n[" + strings.Repeat("a", 1e5) + "]\n" + strings.Repeat("b = 1\n", 1e5),
		"longer than 1.0 MiB":         `a = "` + strings.Repeat("x", 2<<20) + `"`,
		"1000 different keys":         different.String(),
		"more than 1200000 keys":      strings.Repeat("[[a]]\n"+strings.Repeat("b.", 14)+"c = 1\n", 7e4),
		"keys, tables and values":     "a = [" + strings.Repeat("1,\n", 5e6) + "]",
	} {
		var err error
		used := allocated(func() { _, err = loadText(t, text) })
		if err == nil || !strings.Contains(err.Error(), "relay.toml: ") || !strings.Contains(err.Error(), want) ||
			used > 300 {
			t.Errorf("%.0f MB, %.200v; want %s", used, err, want)
		}
	}
}

func FuzzConfig(f *testing.F) {
	paths, _ := filepath.Glob("../../deploy/examples/*.toml")
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		f.Add(string(text))
	}
	f.Add(good + bound +
		"[domain.dhcp]\nserver = \"10.0.0.1\"\nrelay_address = \"10.0.0.2\"\n[cluster]\netcd = [\"a:1\"]")
	f.Add("[ce]\ndhcpv6 = \"eth0\"\n[[ce.forward]]\nport = 1\nto = \"10.0.0.1:1\"\n[[domain]]\nmode = \"map-t\"")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse("/none/relay.toml", strings.ReplaceAll(text, "bindings_file", "#"))
		switch {
		case err != nil &&
			(!strings.HasPrefix(err.Error(), "/none/relay.toml: ") || strings.ContainsAny(err.Error(), "\n\x1b")):
			t.Fatalf("%q", err)
		case err == nil && len(c.Table.Domains()) > 0 && (len(c.Changes(c)) > 0 || c.NeedsRestart(c) != nil):
			t.Fatalf("it differs from itself: %v", c.Changes(c))
		}
	})
}

// BenchmarkTenfold reports what ten times the rules or bindings costs.
func BenchmarkTenfold(b *testing.B) {
	bindings := func(n int) string {
		var csv strings.Builder
		csv.WriteString("ipv4,psid,psid_length,ipv6\n")
		for i := range n {
			fmt.Fprintf(&csv, "100.64.%d.%d,%d,6,3fff:%x:%x::1\n", i>>14, i>>6&255, i&63, i&0xfff, i>>12)
		}
		path := filepath.Join(b.TempDir(), "bindings.csv")
		_ = os.WriteFile(path, []byte(csv.String()), 0o644)
		return fmt.Sprintf("[[domain]]\nname = \"lw\"\nmode = \"lw4o6\"\nbr_address = \"2001:db8::1\"\n"+
			"bindings_file = %q", path)
	}
	for name, texts := range map[string][2]string{
		"100k-rules": {manyRules(1e4), manyRules(1e5)}, "1m-bindings": {bindings(1e5), bindings(1e6)},
	} {
		b.Run(name, func(b *testing.B) {
			seconds := [2]float64{math.MaxFloat64, math.MaxFloat64}
			megabytes := [2]float64{}
			for b.Loop() {
				for i, text := range texts {
					start := time.Now()
					megabytes[i] = allocated(func() {
						if _, err := loadText(b, text); err != nil {
							b.Fatal(err)
						}
					})
					// The best, which a busy machine moves least.
					seconds[i] = min(seconds[i], time.Since(start).Seconds())
				}
			}
			b.ReportMetric(seconds[1], "s")
			b.ReportMetric(seconds[1]/seconds[0], "x-time")
			b.ReportMetric(megabytes[1]/megabytes[0], "x-memory")
		})
	}
}

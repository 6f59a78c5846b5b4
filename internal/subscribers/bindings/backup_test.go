package bindings

import (
	"encoding/csv"
	"strings"
	"testing"

	"softwired/internal/config/bindingfile"
	"softwired/internal/sys/textfile"
)

func backupOf(r Record) string {
	var text strings.Builder
	_ = WriteCSV(&text, func(add func(*Record) error) error { return add(&r) })
	return text.String()
}

func TestABackupThatIsCutOffRestoresNothingFalse(t *testing.T) {
	lease := Record{Domain: "lw", Source: FromDHCP, Expires: 1 << 32, Client: Client{Hardware: 7, ID: 8}}
	lease.IPv4 = [4]byte{100, 64, 0, 1}
	lease.IPv6 = [16]byte{0x3f, 0xff, 14: 0x12, 15: 0x34}
	whole := backupOf(lease)
	restored := 0
	for end := strings.Index(whole, "\n") + 2; end <= len(whole); end++ {
		m, err := ReadCSV(nil, strings.NewReader(whole[:end]), "")
		if err != nil {
			continue
		}
		restored++
		if got := m.Record(0); got.Expires != lease.Expires || got.IPv6 != lease.IPv6 || got.Source != FromDHCP {
			t.Errorf("%q gave %+v", whole[:end], got)
		}
	}
	if restored == 0 {
		t.Error("not even the whole was restored")
	}
}

func TestADomainOfAnyNameIsRestored(t *testing.T) {
	for _, name := range []string{"'=q", "=q", "''", "'", "-1", " padded ", `a "b", c`} {
		r := Record{Domain: name, Source: FromAPI}
		r.IPv4 = [4]byte{100, 64, 0, 1}
		r.IPv6 = [16]byte{0x3f, 0xff, 15: 1}
		m, err := ReadCSV(nil, strings.NewReader(backupOf(r)), "")
		if err != nil {
			t.Fatalf("%q: %v", name, err)
		}
		m.MatchDomains([]string{"other", name})
		if got := m.Record(0).Domain; got != name {
			t.Errorf("got %q, want %q", got, name)
		}
	}
}

// FuzzCSV checks that whatever is read comes back the same from what list writes, under any domain's name.
func FuzzCSV(f *testing.F) {
	f.Add("\ufeffTitle\r\nname;IPv6;PSID Length;psid;ipv4\r\n\"A\nB\" ;2001:db8::a;6;1.0;192.0.2.7", "=a\",\n#")
	f.Add("ipv4,ipv6,note\n# a note\n192.0.2.7,2001:db8::a,19\" rack\n,,\n", "lw")
	f.Fuzz(func(t *testing.T, text, domain string) {
		m, err := ReadCSV(nil, strings.NewReader(text), "lw")
		if err != nil || len(domain) > 256 {
			return
		}
		for _, b := range m.List {
			written := backupOf(Record{Binding: b, Domain: domain})
			again, err := ReadCSV(nil, strings.NewReader(written), "lw")
			b.Line = 2
			if err != nil && textfile.Check(domain) == nil || err == nil && again.List[0] != b {
				t.Fatalf("%v became %+v, %v", b, again, err)
			}
			row, _ := csv.NewReader(strings.NewReader(written)).ReadAll()
			if strings.HasPrefix(row[1][bindingfile.Domain], "=") {
				t.Fatal("a formula")
			}
		}
	})
}

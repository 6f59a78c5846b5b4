package bindings

import (
	"encoding/csv"
	"strings"
	"testing"
)

func backupOf(r Record) string {
	var text strings.Builder
	_ = csv.NewWriter(&text).WriteAll([][]string{CSVHeader, new(r.Row()).CSV()})
	return text.String()
}

func TestABackupThatIsCutOffRestoresNothingFalse(t *testing.T) {
	lease := Record{Domain: "lw", Source: FromDHCP, Expires: 1 << 32, Client: Client{Hardware: 7, ID: 8}}
	lease.IPv4 = [4]byte{100, 64, 0, 1}
	lease.IPv6 = [16]byte{0x3f, 0xff, 14: 0x12, 15: 0x34}
	whole := backupOf(lease)
	restored := 0
	for end := strings.Index(whole, "\n") + 2; end <= len(whole); end++ {
		m, err := ReadImport(nil, strings.NewReader(whole[:end]), "")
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
		m, err := ReadImport(nil, strings.NewReader(backupOf(r)), "")
		if err != nil {
			t.Fatalf("%q: %v", name, err)
		}
		m.MatchDomains([]string{"other", name})
		if got := m.Record(0).Domain; got != name {
			t.Errorf("got %q, want %q", got, name)
		}
	}
}

package sessions

import (
	"bufio"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
)

const (
	start       = 1798761600 // 2027-01-01
	leaseHeader = "address,duid,valid_lifetime,expire,subnet_id,pref_lifetime,lease_type,iaid,prefix_len,fqdn_fwd," +
		"fqdn_rev,hostname,hwaddr,state,user_context,hwtype,hwaddr_source\n"
)

func home(number int) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:0:%d00::1", number))
}

func at(seconds int) time.Time { return time.Unix(int64(start+seconds), 0) }

type expectation struct {
	home, seconds int
	want          string // the customer, or part of why there is none
}

func expect(t *testing.T, files Files, all ...expectation) {
	t.Helper()
	for _, e := range all {
		h := &api.Holder{IPv6Address: home(e.home), At: at(e.seconds)}
		doubts, err := files.Name([]*api.Holder{h})
		if err != nil {
			t.Fatal(err)
		}
		if h.Customer != e.want && (h.Customer != "" || !strings.Contains(fmt.Sprint(doubts[0]), e.want)) {
			t.Errorf("%v, %+v: got %q, %v", files.Paths, e, h.Customer, doubts[0])
		}
	}
}

func write(t testing.TB, path, text string) Files {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Files{Paths: []string{path}}
}

// FreeRADIUS 3.2 wrote both files, of the same requests.
func TestRADIUS(t *testing.T) {
	for _, name := range []string{"detail", "radacct.csv"} {
		expect(t, Files{Paths: []string{"testdata/" + name}},
			expectation{1, 100, "anna"}, expectation{1, 3700, "ben"}, expectation{1, 3598, "changed hands"},
			expectation{1, 7195, "began or ended"}, expectation{1, 8000, "no session"},
			expectation{2, 100, "it has no end"},
			expectation{3, 100, "dora"}, expectation{3, 5000, "overlap"}, expectation{3, 8000, "emil"})
	}
}

func lease(home int, duid string, lifetime, expiry int) string {
	return fmt.Sprintf("2001:db8:0:%d00::,%s,%d,%d,1,0,2,1,56,0,0,,,0,,1,0\n", home, duid, lifetime, start+expiry)
}

func TestKeasLeaseFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "kea-leases6.csv")
	write(t, path+".2", leaseHeader+lease(1, "aa", 1000, 1000)+lease(2, "cc", 1000, 1000))
	files := write(t, path, leaseHeader+lease(1, "aa", 1000, 1500)+lease(1, "bb", 1000, 3000)+
		lease(2, "cc", 0, 0)+lease(3, "dd", 1000, 1000)[:30])
	expect(t, files, expectation{1, 100, "aa"}, expectation{1, 1000, "aa"}, expectation{1, 1700, "no session"},
		expectation{1, 2500, "bb"}, expectation{2, 500, "released"}, expectation{3, 500, "no session"})
}

func TestKeasForensicLog(t *testing.T) {
	expect(t, write(t, filepath.Join(t.TempDir(), "kea-legal.txt"),
		"2027-01-01 01:00:00 CET Prefix:2001:db8:0:100::/56 has been assigned for 1 hrs 0 mins 0 secs to a device "+
			"with DUID: 00:03:aa and hardware address: hwtype=1 02:00:5e:00:53:01 (from DUID)\n"+
			"2027-01-01 01:10:00 CET Prefix:2001:db8:0:100::/56 has been released from a device with DUID: 00:03:aa\n"),
		expectation{1, 100, "00:03:aa"}, expectation{1, 700, "no session"})
}

func TestTimesWithNoZoneNameOnlyWhoIsSureInAny(t *testing.T) {
	files := write(t, filepath.Join(t.TempDir(), "export.csv"),
		"UserName;AcctStartTime;AcctStopTime;DelegatedIPv6Prefix\n"+
			"anna;2027-01-01 01:00:00;2027-01-01 02:00:00;2001:db8:0:100::/56\n")
	expect(t, files, expectation{1, 100, "--sessions-zone"})
	files.Zone = "Europe/Berlin"
	expect(t, files, expectation{1, 100, "anna"}, expectation{1, 3700, "no session"})
}

func TestAVagueTimeNeedsOneCustomerThroughout(t *testing.T) {
	for latest, want := range map[int]string{3000: "anna", 5000: ""} {
		h := &api.Holder{IPv6Address: home(1), At: at(100)}
		h.MayBeAt(at(latest))
		_, err := Files{Paths: []string{"testdata/detail"}}.Name([]*api.Holder{h})
		if err != nil || h.Customer != want {
			t.Errorf("until %d: %q, %v", latest, h.Customer, err)
		}
	}
}

func TestABadFileIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"a,b\n1,2\n":            "no lease file",
		leaseHeader + "what,\n": "line 2",
	} {
		_, err := write(t, filepath.Join(t.TempDir(), "bad"), text).Read([]Question{{Address: home(1)}})
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Error(text, err)
		}
	}
}

func TestATenureIsCutWhereItsCustomerChanges(t *testing.T) {
	whole := []api.Tenure{{
		From: at(1000), Until: at(5000), Status: api.StatusFound, Holder: &api.Holder{IPv6Address: home(1)},
	}}
	parts, err := Files{Paths: []string{"testdata/detail"}}.Split(whole)
	got := ""
	for _, p := range parts {
		got += fmt.Sprintf("%d %s %s, ", p.From.Unix()-start, p.Status, p.Customer)
	}
	if got != "1000 found anna, 3591 unknown , 3615 found ben, " || err != nil {
		t.Error(got, err)
	}
}

// BenchmarkTenMillion answers 100,000 questions from ten million records of 800,000 homes.
func BenchmarkTenMillion(b *testing.B) {
	const homes, records, asked, lifetime = 800_000, 10_000_000, 100_000, 3600
	prefix := func(i int) string { return fmt.Sprintf("3fff:0:%x:%x00::", i%homes>>8, i%homes&255) }
	since := func(i int) int64 { return int64(start + i/homes*lifetime) }
	stamp := func(unix int64, layout string) string { return time.Unix(unix, 0).UTC().Format(layout) }
	for name, record := range map[string]func(i int) string{
		leaseHeader: func(i int) string {
			return fmt.Sprintf("%s,00:03:%x,%d,%d,1,0,2,1,56,0,0,,,0,,1,0\n", prefix(i), i, lifetime, since(i)+lifetime)
		},
		"username,acctstarttime,acctstoptime,delegatedipv6prefix\n": func(i int) string {
			return fmt.Sprintf("u%d,%s,%s,%s/56\n",
				i, stamp(since(i), time.RFC3339), stamp(since(i)+lifetime, time.RFC3339), prefix(i))
		},
		"\n": func(i int) string {
			return fmt.Sprintf("Fri Jan  1 00:00:00 2027\n\tUser-Name = \"u%d\"\n\tAcct-Session-Id = \"%[1]x\"\n"+
				"\tAcct-Status-Type = Stop\n\tEvent-Timestamp = %q\n\tAcct-Session-Time = %d\n"+
				"\tDelegated-IPv6-Prefix = %s/56\n\tTimestamp = %d\n\n",
				i, stamp(since(i)+lifetime, "Jan _2 2006 15:04:05 UTC"), lifetime, prefix(i), since(i)+lifetime)
		},
	} {
		b.Run(map[byte]string{'a': "kea", 'u': "radacct", '\n': "detail"}[name[0]], func(b *testing.B) {
			files := write(b, filepath.Join(b.TempDir(), "records"), name)
			file, _ := os.OpenFile(files.Paths[0], os.O_WRONLY|os.O_APPEND, 0)
			out := bufio.NewWriter(file)
			for i := range records {
				_, _ = out.WriteString(record(i))
			}
			if err := errors.Join(out.Flush(), file.Close()); err != nil {
				b.Fatal(err)
			}
			for b.Loop() {
				holders := make([]*api.Holder, asked)
				for i := range holders {
					address := netip.MustParseAddr(prefix(i*8) + "1")
					holders[i] = &api.Holder{IPv6Address: address, At: at(i%12*lifetime + 100)}
				}
				if doubts, err := files.Name(holders); err != nil || errors.Join(doubts...) != nil {
					b.Fatal(err, doubts[:1])
				}
			}
		})
	}
}
